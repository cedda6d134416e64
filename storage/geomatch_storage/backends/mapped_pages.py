"""Keeps the resident part of a read-only file mapping small."""

import ctypes
import functools
import mmap
import os

# Mapped pages may grow by this much before they are given back.
_ALLOWANCE = 6 << 20


class MappedPages:
    """Watches this process's file-backed memory, and drops one file's pages when it has grown.

    It needs Linux's /proc. Elsewhere the system reclaims the pages when it needs them.
    """

    def __init__(self, path: str) -> None:
        self._path = path
        self._span: tuple[int, int] | None = None
        self._active = os.path.exists("/proc/self/statm")
        if self._active:
            self._floor = _file_backed_bytes()
            self._madvise = ctypes.CDLL(None).madvise
            self._madvise.argtypes = (ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int)

    def moved(self) -> None:
        """Forget where the file was mapped. Call this whenever it is mapped anew."""
        self._span = None

    def touched(self) -> None:
        """Call this after every lookup: the kernel may map 2 MB around each page that it reads."""
        if not self._active:
            return
        resident = _file_backed_bytes()
        if resident > self._floor + _ALLOWANCE:
            self._span = self._span or self._find_span()
            self._madvise(*self._span, mmap.MADV_DONTNEED)
            self._floor = _file_backed_bytes()
        else:
            self._floor = min(self._floor, resident)

    def _find_span(self) -> tuple[int, int]:
        # Only a shared read-only mapping is looked for: dropping its pages loses nothing.
        suffix = b" " + os.fsencode(self._path).replace(b"\n", rb"\012") + b"\n"
        with open("/proc/self/maps", "rb") as maps:
            for line in maps:
                if line.endswith(suffix) and line.split()[1] == b"r--s":
                    start, end = (int(address, 16) for address in line.split()[0].split(b"-"))
                    return start, end - start
        return 0, 0


@functools.cache
def _statm(process: int) -> int:
    """A descriptor that stays open, as each system call lets another thread take the GIL."""
    return os.open("/proc/self/statm", os.O_RDONLY)


def _file_backed_bytes() -> int:
    return int(os.pread(_statm(os.getpid()), 128, 0).split()[2]) * mmap.PAGESIZE
