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
from dipy_ebp._solver import kernel, layout, simd
from dipy_ebp._solver.jit import EntryPoint

SCRIPT = """
import sys
import numpy as np
from dipy_ebp._solver import odf
assert odf.__file__.startswith(sys.argv[1]) and "cvxpy" not in sys.modules
out = np.ones((1, 16))
none, rows = np.zeros(1, int), np.zeros((0, 3))
lobes = odf.Lobes(none, np.ones(1), np.eye(3), *2 * [np.zeros(0)], *3 * [rows])
odf.sample_lobes(lobes, np.zeros((4, 16)), none, out)
assert not out.any()
"""
# Three voxels of which each has its own result, through several layers of functions.
ODFS = """
import sys
import numpy as np
{change}
from dipy_ebp._solver import odf
rng, out = np.random.default_rng(0), np.zeros((3, 48))
axes = np.linalg.qr(rng.normal(size=(3, 3)))[0]
fans = np.roll(axes, 1, axis=0)
sizes, cones, spreads = rng.random(3), np.full(3, 9.0), rng.uniform(0.1, 0.3, (3, 2))
lobes = odf.Lobes(np.ones(3, int), np.zeros(3), axes, sizes, cones, spreads, axes, fans)
odf.sample_lobes(lobes, np.vstack([np.tile(axes.T, 16), out[0]]), np.arange(3), out)
assert out.max(axis=1).all()
print("ODF", *out.ravel(), file=sys.stderr)
"""
# What a later Numba might do. Unchecked, the first is a segmentation fault.
CHANGES = {
    "the wrapper is renamed": """
from numba.core.funcdesc import FunctionDescriptor as F
F.llvm_cpython_wrapper_name = property(lambda self: "wrap" + self.mangled_name)
""",
    "a hook is no longer called": """
from numba.core.codegen import CPUCodeLibrary as L
finalize = L.finalize
def without_hook(self):
    self._optimize_final_module = lambda: L._optimize_final_module(self)
    finalize(self)
L.finalize = without_hook
""",
    "a class and the cache's format are gone": """
from numba.core import codegen, compiler
del codegen.JITCodeLibrary, compiler.CompileResult._reduce
""",
}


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


def test_compiles_once_and_again_when_a_source_changes(install, tmp_path):
    # The switch is another package's, and this one cannot run without compiling.
    first = run(install, tmp_path, NUMBA_DISABLE_JIT="1")
    assert "compiling its" in first and "slower" not in first
    assert "compiling" not in run(install, tmp_path)
    for name in "_solver/simd.py", "_core/tables.py":
        with (install / name).open("a") as source:
            source.write("# changed\n")
        assert "compiling" in run(install, tmp_path)


def test_nothing_is_written_that_would_outlive_an_uninstall(install, tmp_path):
    before, home = set(install.rglob("*")), tmp_path / "home"
    assert "compiling" in run(install, home, PYTHONDONTWRITEBYTECODE="1")
    assert set(install.rglob("*")) == before
    (folder,) = home.iterdir()
    assert not folder.name.isidentifier() and len(list(folder.iterdir())) == 1


def test_an_unwritable_cache_folder_is_named(tmp_path, monkeypatch, caplog):
    # A file in the folder's place stops even root from writing there.
    (tmp_path / "file").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "file"))
    assert EntryPoint(successor)(1) == 2
    assert "NUMBA_CACHE_DIR" in caplog.text


def test_files_that_have_long_been_idle_are_removed(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    EntryPoint(successor)(1)
    (used,) = tmp_path.rglob("*.nbc")
    idle = Path(shutil.copy(used, used.with_name("idle.nbc")))
    for path in used, idle:
        os.utime(path, (0, 0))
    entry = EntryPoint(successor)
    assert (entry(1), entry(0.5)) == (2, 1.5)
    assert used.exists() and not idle.exists()


def test_two_cpus_that_share_a_cache_keep_their_own_code(install, tmp_path):
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    (install / "tiny.py").write_text("def successor(number): return number + 1")
    script = "import dipy_ebp.tiny as t, dipy_ebp._solver.jit as j\n"
    arguments = install, tmp_path, script + "assert j.EntryPoint(t.successor)(1) == 2"
    for process in start(*arguments), start(*arguments, **generic):
        assert "compiling" in finish(process)
    # A file that one CPU's name alone can lead to cannot be taken for the other's.
    files = set(tmp_path.rglob("*.nbc"))
    for path in files:
        path.unlink()
    assert "compiling" in run(*arguments, **generic)
    assert len(files) == 2 and len(files & set(tmp_path.rglob("*.nbc"))) == 1


@pytest.fixture(scope="module")
def tuned_odfs():
    command = [sys.executable, "-c", ODFS.format(change="")]
    return subprocess.run(command, check=True, capture_output=True, text=True).stderr


@pytest.mark.parametrize("change", CHANGES)
def test_changed_hooks_give_the_same_result_and_a_note(
    install, tmp_path, tuned_odfs, change
):
    errors = run(install, tmp_path, ODFS.format(change=CHANGES[change]))
    assert errors.count("are slower") == 1
    stock, tuned = (
        np.array(text.partition("ODF ")[2].split(), float).reshape(3, 48)
        for text in (errors, tuned_odfs)
    )
    np.testing.assert_allclose(stock, tuned, rtol=1e-12)


@pytest.mark.parametrize("name", ["load", "store", "store_four"])
def test_bounds_checking_covers_vectors(name, monkeypatch):
    load, store, store_four = simd.load, simd.store, simd.store_four
    access, width = {
        "load": (lambda t, i, j: store(t, 0, 0, load(t, i, j)), simd.WIDTH),
        "store": (lambda t, i, j: store(t, i, j, 1.0), simd.WIDTH),
        "store_four": (lambda t, i, j: store_four(t, i, j, (1.0, 1.0, 1.0, 1.0)), 4),
    }[name]
    table = np.ones((2, 32))
    EntryPoint(access)(table, 0, 0)  # which caches it without the checks
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    access = EntryPoint(access)
    access(table, 1, 32 - width)
    for place in (0, 33 - width), (2, 0), (-1, 0), (1, -1):
        with pytest.raises(IndexError):
            access(table, *place)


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
    def hot_loops(scheme, work):
        kernel.evaluate(scheme, work.best, 1, work.signals, work.jacobian)
        values = work.best.values
        kernel.differentiate(scheme, values, 1, work.signals, work.jacobian)

    scheme = np.zeros((layout.B_XX, 16), np.float32)
    hot_loops(scheme, layout.new_workspace(16, 1, np.float32))
    (code,) = hot_loops.inspect_llvm().values()
    assert len(re.findall(f"fmul contract <{simd.WIDTH} x float>", code)) > 80
    assert f"llvm.sqrt.v{simd.WIDTH}f32" in code
    assert f"<{simd.WIDTH} x double>" not in code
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
