"""Making sure that results can be written, and that no other job is writing them."""

import errno
import os
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from dipy_ebp._command.log import logger
from dipy_ebp._core.atomic import making_folder

_HELD = (errno.EACCES, errno.EAGAIN, errno.EDEADLK)
_NO_LINK = getattr(os, "O_NOFOLLOW", 0)  # or a link's target would get the lock's mode


def check_writable(paths: Iterable[Path]) -> None:
    """Raise if the files could not be written. Nothing is left behind.

    Permission bits do not show read-only mounts, quotas or a full disk. On Windows,
    `tempfile` takes a refusal for a clash of names, and tries again for ever.
    """
    for path in paths:
        trial = next(filter(os.path.lexists, path.parents)) / f".trial-{uuid.uuid4()}"
        try:
            if path.is_dir():
                raise IsADirectoryError(0, f"{path.name} is a folder")
            trial.write_bytes(b"0")
        except OSError as error:
            raise OSError(
                f"{path.parent}: cannot write to this folder ({error.strerror})."
            ) from error
        finally:
            _remove(trial)


@contextmanager
def claiming(path: Path) -> Iterator[None]:
    """Keep other jobs from making this file, or raise if one is doing so.

    The system ends the lock with the process, so a killed job blocks nobody. The usual
    libraries leave their lock's file behind, which here would be among the results.
    """
    lock = path.with_name(f".{path.name}.lock")
    with ExitStack() as stack:
        while (descriptor := _open(lock, stack)) is not None:
            stack.callback(os.close, descriptor)
            if not _lock(descriptor, lock, path):
                if (
                    sys.platform == "win32"
                    or os.stat(descriptor).st_uid == os.geteuid()
                ):
                    stack.callback(_remove, lock)
                break
            # Its last holder may have removed the file since it was opened.
            with suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(descriptor), lock.stat()):
                    stack.callback(_remove, lock)
                    break
        yield


def _open(lock: Path, stack: ExitStack) -> int | None:
    """Return None where the folder cannot be written; its results may still be read."""
    try:
        stack.enter_context(making_folder(lock.parent))
        if sys.platform == "win32":  # which removes a file only once all have closed it
            stack.callback(_remove, lock)
        try:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT | _NO_LINK, 0o666)
        except OSError:  # another user's, or on a disk that is now read-only
            return os.open(lock, os.O_RDONLY)
    except OSError:
        if os.path.lexists(lock):
            raise _foreign(lock) from None
        return None
    if sys.platform != "win32":
        with suppress(OSError):  # so that other users can try it, whatever the umask
            os.fchmod(descriptor, 0o666)
    return descriptor


def _lock(descriptor: int, lock: Path, path: Path) -> bool:
    """Take the lock, or raise if it is held. Return False if the folder has none."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in _HELD:
            raise FileExistsError(
                f"{path}: another job is making these results now. Wait for it, or "
                "write elsewhere."
            ) from None
        if error.errno == errno.EBADF:  # NFS locks only a file that is open to write
            raise _foreign(lock) from None
        logger.warning(
            "%s has no locks (%s). Let no other job write the same results.",
            *(path.parent, error.strerror),
        )
        return False
    return True


def _foreign(lock: Path) -> FileExistsError:
    return FileExistsError(
        f"{lock}: another job may be making these results now, and its lock is closed "
        "to this user. Wait for it, write elsewhere, or remove the lock if it is dead."
    )


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
