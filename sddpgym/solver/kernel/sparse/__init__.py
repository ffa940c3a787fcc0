"""The dual simplex on sparse LU factors, for programs of hundreds of loosely coupled rows.

In a two-stage subproblem the realisations meet only in the commitment, and the hours of a day only
in the storage. So a basis is all but triangular, and its factors have about two entries a row where
an inverse would have thousands. The tableau, its slots and its checks are the dense kernel's.
"""
