"""What the tests of the command share."""

import shutil

import pytest

needs_mrtrix = pytest.mark.skipif(
    not shutil.which("tckgen"), reason="MRtrix3 is not installed"
)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}
