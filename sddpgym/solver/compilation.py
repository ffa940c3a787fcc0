"""Compiling with numba's cache, and telling the user why the first run waits."""

import functools
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numba
from numba.core import caching, event, runtime


class _QuickCache(caching.FunctionCache):
    """Loads machine code without first importing all that numba could compile.

    That would take 0.3 s and 45 MB in every process. The compiler imports it when it is needed.
    """

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        runtime.rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def cached_njit(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit(cache=True)`, which would raise where it can write no folder."""

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            dispatcher = numba.njit(cache=True, **options)(function)
        except RuntimeError:
            _warn_once()
            return numba.njit(**options)(function)
        if type(getattr(dispatcher, "_cache", None)) is caching.FunctionCache:
            dispatcher._cache.__class__ = _QuickCache
        return dispatcher

    return decorate


@functools.cache
def _warn_once() -> None:
    warnings.warn(
        "Neither sddpgym's folder nor your cache folder can be written, so every process "
        "compiles the solver anew. Set NUMBA_CACHE_DIR to a folder that can.",
        stacklevel=1,
    )


class _Announcer(event.Listener):
    def __init__(self, message: str) -> None:
        self._message = message

    def on_start(self, _: Any) -> None:
        if self._message:
            print(self._message, file=sys.stderr, flush=True)
            self._message = ""

    def on_end(self, _: Any) -> None:
        return


@contextmanager
def announcing(what: str) -> Iterator[None]:
    """Prints one line if numba compiles inside the block, and none if it loads from its cache."""
    message = f"sddpgym: compiling {what}. This happens once, and takes some seconds."
    with event.install_listener("numba:compile", _Announcer(message)):
        yield


compiled = cached_njit(nogil=True, error_model="numpy")
"""For a loop outside the kernel, which takes writable, C-contiguous arrays."""
