"""Outputs that are whole or absent."""

import contextlib
import hashlib
import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

from .formats import format_by_content

PARTIAL_SUFFIX = ".gpudiffuse-partial"


def _draft_folder(target: Path) -> Path:
    """Where a target is drafted. It is the same for every run, so a rerun clears what a killed one left."""
    digest = hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]
    return target.with_name(f".{digest}{PARTIAL_SUFFIX}")


def _locked(folder: Path, *, waits: bool) -> int | None:
    """Make a folder and lock it. Returns the descriptor that holds the lock; None on Windows."""
    while True:
        with contextlib.suppress(FileNotFoundError, FileExistsError):  # its last user has just removed it
            folder.mkdir(exist_ok=True)
            if sys.platform == "win32":
                return None
            import fcntl

            with contextlib.ExitStack() as stack:
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                try:
                    fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if waits else fcntl.LOCK_NB))
                except BlockingIOError:
                    raise
                except OSError:
                    pass  # this file system has no locks
                if os.path.samestat(os.fstat(descriptor), folder.stat()):
                    return os.dup(descriptor)
        if not folder.parent.is_dir() or (os.path.lexists(folder) and not folder.is_dir()):
            raise NotADirectoryError(f"cannot make the folder {folder}")


@contextlib.contextmanager
def _claimed(target: Path, *, waits: bool) -> Iterator[Path]:
    """An empty folder beside the target, which no other process is using."""
    folder = _draft_folder(target)
    folder.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        descriptor = _locked(folder, waits=waits)
        if descriptor is not None:
            stack.callback(os.close, descriptor)
        stack.callback(shutil.rmtree, folder, ignore_errors=True)
        for stale in folder.iterdir():
            if stale.is_dir():
                shutil.rmtree(stale)
            else:
                stale.unlink()
        yield folder


def clear_leftovers(target: Path) -> None:
    """Remove the draft that a killed run left beside a target, unless another job is using it."""
    if _draft_folder(target).exists():
        with contextlib.suppress(OSError), _claimed(target, waits=False):
            pass


class OutputExists(FileExistsError):
    """An output is there already, and may not be overwritten."""


def check_free(target: Path, overwrite: bool) -> None:
    """Refuse a target that exists, unless it may be overwritten."""
    if not overwrite and os.path.lexists(target):
        raise OutputExists(f"{target} exists; ask to overwrite it, or choose another name")


@contextlib.contextmanager
def atomic(target: Path, overwrite: bool) -> Iterator[Path]:
    """Yield a path to write a file or folder to. It becomes `target` if the block ends well."""
    check_free(target, overwrite)
    if target.is_dir() and format_by_content(target) is None:
        raise IsADirectoryError(f"{target} is a folder; name a file to write")
    with _claimed(target, waits=True) as folder:
        check_free(target, overwrite)  # the job that it waited for may have written it
        draft = folder / target.name
        yield draft
        _flush_to_disk(draft)
        check_free(target, overwrite)
        if os.path.lexists(target) and (target.is_dir() or draft.is_dir()):  # only files replace in one step
            target.rename(folder / f"old{PARTIAL_SUFFIX}")
        draft.replace(target)


def _flush_to_disk(draft: Path) -> None:
    for path in [draft, *draft.rglob("*")]:
        if path.is_file():
            with path.open("rb+") as file:
                os.fsync(file.fileno())
