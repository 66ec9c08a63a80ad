"""Saving a PAM so that a full disk raises an error.

After a write fails, HDF5 cannot close its file, and crashes the process. So it is given
a file that never fails, and the error is raised once it has finished.
"""

import io
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from dipy.direction.peaks import PeaksAndMetrics
from dipy.io.peaks import save_pam


class _PatientFile(io.FileIO):
    """A file that keeps its errors for later. To `save_pam` it looks like a path."""

    error: OSError | None = None

    def __fspath__(self) -> str:
        return str(self.name)

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        with self._keeping_errors():
            while rest and not self.error:
                rest = rest[super().write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self._keeping_errors():
            return super().truncate(size)
        return 0

    @contextmanager
    def _keeping_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error


def write_pam(path: Path, pam: PeaksAndMetrics) -> None:
    """Do what DIPY's `save_pam` does."""
    # On another thread, where Ctrl-C cannot make a write fail either.
    with _PatientFile(path, "w+") as file, ThreadPoolExecutor(1) as thread:
        try:
            thread.submit(save_pam, file, pam).result()
        finally:
            if file.error:
                raise file.error
