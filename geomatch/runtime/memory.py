"""Memory caps, and reading memory maps without keeping them resident."""

import ctypes
import mmap
import numbers
import re
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

_UNITS = {"": 1, "K": 1 << 10, "M": 1 << 20, "G": 1 << 30, "T": 1 << 40}
_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*([KMGT]?)(?:I?B)?\s*", re.IGNORECASE)


def parse_size(size: Any) -> int:
    """Bytes, from a number or from text such as "512M" or "1.5G". K is 1024."""
    if isinstance(size, numbers.Real) and not isinstance(size, bool) and 0 < float(size) < 2**62:
        return int(float(size))
    if isinstance(size, str) and (parts := _SIZE.fullmatch(size)):
        return int(float(parts[1]) * _UNITS[parts[2].upper()])
    raise ValueError(f'memory must be a size such as "512M" or "2G", not {size!r}')


def format_size(size: int) -> str:
    """Whole megabytes, rounded up, as `parse_size` reads them."""
    return f"{-(-size // _UNITS['M'])}M"


def release_pages(array: NDArray[Any]) -> None:
    """If the array is a view of a file, drop the file's pages from resident memory."""
    base: Any = array
    shared = False
    while isinstance(base, np.ndarray):
        # A copy-on-write map would lose its changes.
        shared = shared or (isinstance(base, np.memmap) and base.mode in ("r", "r+", "w+"))
        base = base.base
    if shared and isinstance(base, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
        base.madvise(mmap.MADV_DONTNEED)


def release_heap() -> None:
    """Give back to the system what glibc keeps of freed arrays for later ones."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def windows(array: NDArray[Any], rows: int) -> Iterator[NDArray[Any]]:
    """Consecutive slices of an array. Of a memory map, only the current one is resident."""
    for start in range(0, len(array), rows):
        yield array[start : start + rows]
        release_pages(array)
