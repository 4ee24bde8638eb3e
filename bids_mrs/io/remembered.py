"""Reading a file once for all the scans that use it."""

from collections.abc import Callable
from functools import lru_cache, wraps
from pathlib import Path
from typing import TypeVar

Content = TypeVar("Content")
MOST_REMEMBERED = 128


def until_changed(read: Callable[[Path], Content]) -> Callable[[Path], Content]:
    """Callers share what is read, and must not alter it."""

    @lru_cache(MOST_REMEMBERED)
    def read_version(path: Path, *_version: int) -> Content:
        return read(path)

    @wraps(read)
    def remembering(path: Path) -> Content:
        try:
            status = path.stat()
        except OSError:
            return read(path)  # which gives the proper error
        return read_version(path.absolute(), status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)

    return remembering
