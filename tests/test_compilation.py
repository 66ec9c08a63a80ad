"""Compiling, caching and vectorising, seen through the smallest entry point."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import dipy_ebp
from dipy_ebp._solver import kernel, layout
from dipy_ebp._solver.jit import EntryPoint

SCRIPT = """
import sys
import numpy as np
from dipy_ebp._solver import odf
assert odf.__file__.startswith(sys.argv[1]) and "cvxpy" not in sys.modules
out = np.ones((1, 8))
none, rows = np.zeros(1, int), np.zeros((0, 3))
fascicles = odf.Bundles(none, none, *3 * [np.zeros(0)], *3 * [rows])
odf.odf_batch(fascicles, np.zeros(0), np.zeros((1, 4)), np.zeros((3, 8)), out)
assert not out.any()
"""
# On Windows it would try an unwritable folder for ever.
NO_TEMPFILE = "import tempfile, dipy_ebp; tempfile.TemporaryFile = None" + SCRIPT


@pytest.fixture
def install(tmp_path):
    package = tmp_path / "dipy_ebp"
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(Path(dipy_ebp.__file__).parent, package, ignore=ignore)
    return package


def start(install, home, script=SCRIPT, **variables):
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    env.update(HOME=str(home), XDG_CACHE_HOME=str(home), **variables)
    command = [sys.executable, "-c", script, str(install)]
    return subprocess.Popen(
        command, cwd=install.parent, env=env, stderr=subprocess.PIPE, text=True
    )


def finish(process):
    errors = process.communicate()[1]
    assert process.returncode == 0, errors
    return errors


def run(*arguments, **variables):
    return finish(start(*arguments, **variables))


def test_compiles_once_and_again_when_a_callee_changes(install, tmp_path):
    # The switch is another package's, and this one cannot run without compiling.
    assert "compiling" in run(install, tmp_path, NUMBA_DISABLE_JIT="1")
    assert "compiling" not in run(install, tmp_path)
    with (install / "_solver" / "simd.py").open("a") as source:
        source.write("# changed\n")
    assert "compiling" in run(install, tmp_path)


@pytest.mark.skipif(os.name != "posix", reason="sets the POSIX cache folder")
def test_an_unwritable_install(install, tmp_path):
    # A file in the folder's place stops even root from writing there.
    blocked = install / "_solver" / "__pycache__"
    blocked.touch()
    assert "compiling" in run(install, tmp_path / "home", NO_TEMPFILE)
    assert "compiling" not in run(install, tmp_path / "home")
    assert "NUMBA_CACHE_DIR" in run(install, blocked)


def test_two_cpus_that_share_a_cache_keep_their_own_code(install, tmp_path):
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    (install / "tiny.py").write_text("def successor(number): return number + 1")
    script = "import dipy_ebp.tiny as t, dipy_ebp._solver.jit as j\n"
    arguments = install, tmp_path, script + "assert j.EntryPoint(t.successor)(1) == 2"
    for process in start(*arguments), start(*arguments, **generic):
        assert "compiling" in finish(process)
    # A file that one CPU's name alone can lead to cannot be taken for the other's.
    files = set(install.rglob("*.nb?"))
    for path in files:
        path.unlink()
    assert "compiling" in run(*arguments, **generic)
    assert len(files) == 2 and len(files & set(install.rglob("*.nb?"))) == 1


def successor(number):
    return number + 1


@pytest.mark.parametrize(
    "damage",
    [lambda raw: b"", lambda raw: raw[:-100], lambda raw: raw[:-100] + bytes(100)],
)
def test_a_damaged_cache_file_is_compiled_again(tmp_path, monkeypatch, damage):
    def is_cached():
        entry = EntryPoint(successor)
        assert entry(1) == 2
        return bool(entry.dispatcher.stats.cache_hits)

    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    assert not is_cached()
    (path,) = tmp_path.rglob("*.nb?")
    path.write_bytes(damage(path.read_bytes()))
    assert [is_cached(), is_cached()] == [False, True]


def last_of_row(table, row):
    return table[row, -1] + table[-1][row]


def test_a_constant_index_may_be_negative():
    assert EntryPoint(last_of_row)(np.arange(6).reshape(2, 3), 0) == 2 + 3


def test_the_hot_loops_are_vectorised():
    @numba.njit
    def hot_loops(work):
        kernel.evaluate(work.signals, work.best, 1, work.signals, work.jacobian)
        values = work.best.values
        kernel.differentiate(work.signals, values, 1, work.signals, work.jacobian)

    hot_loops(layout.new_workspace(8, 1, np.float32))
    (code,) = hot_loops.inspect_llvm().values()
    assert len(re.findall(r"fmul contract <8 x float>", code)) > 80
    assert "llvm.sqrt.v8f32" in code
    assert "<8 x double>" not in code
    assert not re.search(r"call .*@(llvm\.)?exp", code)


def test_other_compiled_code_is_not_bound_to_specialised_copies():
    script = """
import numba, numpy as np
from dipy_ebp._solver import jit, linalg
system = linalg.new_system(12)
system.normal[:12, :12], system.normal[3, :3] = np.eye(12), 2
system.vectors[linalg.PINNED] = np.nan
def several(s): return linalg.solve(s, 4) and linalg.solve(s, 8) and linalg.solve(s, 12)
jit._jit(several)(system)
assert numba.njit(lambda s, size: linalg.solve(s, size))(system, 3)
assert (system.vectors[linalg.STEP, :3] == 2).all()
"""
    subprocess.run([sys.executable, "-c", script], check=True)
