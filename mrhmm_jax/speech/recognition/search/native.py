"""Compilation of loops by Numba."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba


def native(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compiled at the first call and kept on disk. It lets other threads run."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # No folder can be written to.
        return numba.njit(function, **options)


# Its sums may be taken in any order, which lets them use the vector units.
vectorised = partial(native, fastmath={"reassoc", "contract"})
