"""Compiling, caching and vectorising, seen through the smallest entry point."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import dipy_ebp
from dipy_ebp._solver import kernel, layout, linalg

SCRIPT = """
import sys
import numpy as np
from dipy_ebp._solver import odf
assert odf.__file__.startswith(sys.argv[1]) and "cvxpy" not in sys.modules
out = np.ones((1, 8))
none, rows = np.zeros(1, int), np.zeros((0, 3))
fascicles = odf.Bundles(none, none, *3 * [np.zeros(0)], *3 * [rows])
odf.odf_batch(fascicles, np.zeros((3, 8)), out)
assert not out.any()
"""


@pytest.fixture
def install(tmp_path):
    package = tmp_path / "dipy_ebp"
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(dipy_ebp.__file__).parent, package, ignore=ignore)
    return package


def run(install, home):
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    env.update(HOME=str(home), XDG_CACHE_HOME=str(home))
    command = [sys.executable, "-c", SCRIPT, str(install)]
    done = subprocess.run(
        command, cwd=install.parent, env=env, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_compiles_once_and_again_when_a_callee_changes(install, tmp_path):
    assert "compiling" in run(install, tmp_path)
    assert "compiling" not in run(install, tmp_path)
    with (install / "_solver" / "simd.py").open("a") as source:
        source.write("# changed\n")
    assert "compiling" in run(install, tmp_path)


@pytest.mark.skipif(os.name != "posix", reason="sets the POSIX cache folder")
def test_an_unwritable_install(install, tmp_path):
    # A file in the folder's place stops even root from writing there.
    blocked = install / "_solver" / "__pycache__"
    blocked.touch()
    assert "compiling" in run(install, tmp_path / "home")
    assert "compiling" not in run(install, tmp_path / "home")
    assert "NUMBA_CACHE_DIR" in run(install, blocked)


def test_the_hot_loops_are_vectorised():
    @numba.njit
    def hot_loops(work):
        kernel.add_kernel(work.signals, work.best, 0, work.signals, work.jacobian)
        linalg.gram(work.jacobian, 12, work.normal)

    hot_loops(layout.new_workspace(8, 1))
    (code,) = hot_loops.inspect_llvm().values()
    assert len(re.findall(r"fmul contract <8 x double>", code)) > 80
    assert "llvm.sqrt.v8f64" in code
    assert not re.search(r"call .*@(llvm\.)?exp", code)
