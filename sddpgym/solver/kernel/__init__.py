"""A bounded dual simplex compiled with numba: on a dense inverse here, and in `sparse` on LU."""
