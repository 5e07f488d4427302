"""Compilation of the search's loops by Numba."""

from collections.abc import Callable
from typing import Any

import numba


def native(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compiled at the first call and kept on disk. It lets other threads run."""
    try:
        return numba.njit(function, nogil=True, cache=True, error_model="numpy")
    except RuntimeError:  # No folder can be written to.
        return numba.njit(function, nogil=True, error_model="numpy")
