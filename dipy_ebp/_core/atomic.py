"""Writing a file so that no failure leaves half of it, or costs the old one."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO


def try_writing(folder: str | os.PathLike[str]) -> None:
    """Raise OSError unless a file can be written in the folder.

    Permission bits do not show read-only mounts, quotas or a full disk. On Windows,
    `tempfile` takes a refusal for a clash of names, and tries again for ever.
    """
    trial = Path(folder, f".trial-{uuid.uuid4().hex}")
    file = trial.open("xb", buffering=0)
    try:
        with file:
            file.write(b"0")
    finally:
        trial.unlink()


def start_flush(file: IO[bytes]) -> None:
    """Ask for a finished file to go to the disk now, so that `fsync` waits less."""
    file.flush()
    if hasattr(os, "posix_fadvise"):  # Linux takes this advice as a cue to write
        with suppress(OSError):
            os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a hidden path with the same ending, and move it to `path` on success."""
    target = Path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")
    draft = target.with_name(f".partial-{uuid.uuid4().hex[:8]}-{target.name}")
    try:
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
