"""Turns what the formats' libraries raise into errors that name the file, and keeps their warnings quiet."""

import contextlib
import errno
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path

from .picture import FileError


class _Quiet:
    """Ignores the warnings of other libraries while any thread is inside it.

    The filters belong to the process, so threads that each saved and restored them would undo each other.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._restore = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._restore.enter_context(warnings.catch_warnings())
                warnings.filterwarnings("ignore", module=r"(?!gpudiffuse\.pipeline)")
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore.close()


_QUIET = _Quiet()


@contextlib.contextmanager
def _naming(path: Path, action: str, unknown_cause: str) -> Iterator[None]:
    try:
        with _QUIET:
            yield
    except FileError as error:
        raise FileError(f"cannot {action} {path}: {error}") from error
    except Exception as error:
        # A corrupt offset gives EINVAL.
        is_of_the_system = isinstance(error, OSError) and error.errno not in (None, errno.EINVAL)
        if isinstance(error, MemoryError) or is_of_the_system:
            raise
        raise FileError(f"cannot {action} {path}: {unknown_cause}{error or type(error).__name__}") from error


def while_reading(path: Path) -> contextlib.AbstractContextManager[None]:
    """Codecs raise anything on a bad file. Inside this, that becomes one error that names the file."""
    return _naming(path, "read", unknown_cause="it is corrupt or unsupported: ")


def while_writing(path: Path) -> contextlib.AbstractContextManager[None]:
    """Inside this, any error but the system's names the output."""
    return _naming(path, "write", unknown_cause="")
