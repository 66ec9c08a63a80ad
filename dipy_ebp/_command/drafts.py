"""Writing a set of files so that none takes its name until all are whole."""

import glob
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dipy_ebp._core.atomic import replacing, try_writing


def check_writable(paths: Iterable[Path]) -> None:
    """Raise if the files could not be written. Nothing is left behind."""
    for path in paths:
        try:
            if path.is_dir():
                raise IsADirectoryError(0, f"{path.name} is a folder")
            try_writing(next(filter(os.path.lexists, path.parents)))
        except OSError as error:
            raise OSError(
                f"{path.parent}: cannot write to this folder ({error.strerror})."
            ) from error


@contextmanager
def replacing_all(paths: dict[str, Path]) -> Iterator[dict[str, Path]]:
    """Yield a draft for each path, and on success move them into place, in order."""
    with ExitStack() as stack:
        for path in paths.values():
            stack.enter_context(_folder(path.parent))
            _remove_abandoned_drafts(path)
        drafts = {
            name: stack.enter_context(replacing(paths[name]))
            for name in reversed(paths)
        }
        yield drafts
        # Some file systems report a full disk only now, so flush all before any move.
        for draft in drafts.values():
            with draft.open("rb+") as written:
                os.fsync(written.fileno())


@contextmanager
def _folder(path: Path) -> Iterator[None]:
    """Make a folder, and take it away again on failure if it is new and empty."""
    new = [folder for folder in (path, *path.parents) if not folder.exists()]
    path.mkdir(parents=True, exist_ok=True)
    try:
        yield
    except BaseException:
        with suppress(OSError):
            for folder in new:
                folder.rmdir()
        raise


def _remove_abandoned_drafts(path: Path) -> None:
    """Free the space that a killed run's hidden drafts of this file still hold."""
    for draft in path.parent.glob(f".partial-{'?' * 8}-{glob.escape(path.name)}"):
        with suppress(OSError):
            draft.unlink()
