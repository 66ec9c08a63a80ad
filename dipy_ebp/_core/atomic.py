"""Writing files so that no failure leaves half of one, or costs the old one."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path


def flush(path: Path) -> None:
    """Wait until a file is on the disk. Some disks say only now that they are full."""
    with path.open("rb+") as written:
        os.fsync(written.fileno())


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a hidden path with the same ending, and move it to `path` on success.

    A link at `path` is replaced. Its target may be in a store that must never change.
    """
    target = Path(path).absolute()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist.")
    draft = target.with_name(f".partial-{uuid.uuid4().hex[:8]}-{target.name}")
    try:
        yield draft
        flush(draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def replacing_all(paths: dict[str, Path]) -> Iterator[dict[str, Path]]:
    """Yield a draft for each path, and on success move them into place, in order."""
    with ExitStack() as stack:
        for path in paths.values():
            stack.enter_context(making_folder(path.parent))
            remove_abandoned_drafts(path)
        drafts = {
            name: stack.enter_context(replacing(paths[name]))
            for name in reversed(paths)
        }
        yield drafts
        for draft in drafts.values():  # all of them, before any is moved
            flush(draft)


@contextmanager
def making_folder(path: Path) -> Iterator[None]:
    """Make a folder, and take it away again afterwards if it is new and empty."""
    new = [folder for folder in (path, *path.parents) if not folder.exists()]
    path.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        with suppress(OSError):
            for folder in new:
                folder.rmdir()


def remove_abandoned_drafts(path: Path) -> None:
    """Free the space that a killed run's hidden drafts of this file still hold."""
    name = re.compile(rf"(\.partial-\w{{8}}-)+{re.escape(path.name)}")
    for draft in path.parent.glob(".partial-*"):
        if name.fullmatch(draft.name):
            with suppress(OSError):
                draft.unlink()
