"""Every engine gives what threads give, on real local clusters."""

import os
import signal
import sys
import threading

import numpy as np
import pytest

from dipy_ebp import EBPModel
from dipy_ebp._parallel.threads import count_workers


@pytest.fixture(scope="module")
def job(scene):
    """A function that fits many tasks' worth of voxels and checks the result."""
    model, data = EBPModel(scene.gtab), np.tile(scene.data, (120, 1, 1))
    options = {"mask": np.indices(data.shape[:2]).sum(axis=0) % 9, "sigma": 33}
    expected = model.fit(data, **options)

    def run(engine):
        fit = model.fit(data, engine=engine, n_jobs=2, **options)
        for name in "peak_dirs", "peak_values", "status", "rmse":
            np.testing.assert_array_equal(getattr(fit, name), getattr(expected, name))

    return run


def run_and_kill(job, engine, find_busy_worker):
    """Run the job, and kill the first worker process that is seen with a task."""
    killed, done = [], threading.Event()

    def kill():
        while not killed and not done.wait(0.01):
            if pid := find_busy_worker():
                os.kill(pid, signal.SIGKILL)
                killed.append(pid)

    killer = threading.Thread(target=kill)
    killer.start()
    try:
        job(engine)
    finally:
        done.set()
        killer.join()
    assert killed


@pytest.mark.parametrize("engine", ["serial", "joblib"])
def test_local_engines(job, engine):
    if engine == "joblib":
        pytest.importorskip("joblib")
    job(engine)


def test_dask_starts_and_stops_its_own_cluster(job):
    distributed = pytest.importorskip("distributed")
    job("dask")
    with pytest.raises(ValueError, match="No global client"):
        distributed.get_client()


def test_dask_uses_the_running_cluster_and_survives_a_kill(job):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.Client(n_workers=2, **options) as client:
        pids = client.run(os.getpid)

        def find_busy_worker():
            return next(
                (pids[w] for w, tasks in client.processing().items() if tasks), 0
            )

        run_and_kill(job, "dask", find_busy_worker)
        assert client.submit(abs, -1).result() == 1


@pytest.fixture(scope="module")
def ray_home(tmp_path_factory):
    """Without a cluster configuration, Ray asks cloud metadata services where it is."""
    home = tmp_path_factory.mktemp("home")
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    return home


@pytest.fixture
def ray(monkeypatch, ray_home):
    """Ray, set up to talk to nothing but this machine's loopback."""
    monkeypatch.setenv("HOME", str(ray_home))
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    ray = pytest.importorskip("ray")
    yield ray
    ray.shutdown()


def test_ray_starts_and_stops_its_own_cluster(job, ray):
    job("ray")
    assert not ray.is_initialized()


def test_ray_uses_the_running_cluster_and_survives_a_kill(job, ray):
    psutil = pytest.importorskip("psutil")
    ray.init("local", num_cpus=2, include_dashboard=False)

    def find_busy_worker():
        for child in psutil.Process().children(recursive=True):
            try:
                if "ray::_run" in "".join(child.cmdline()):
                    return child.pid
            except psutil.Error:
                continue

    run_and_kill(job, "ray", find_busy_worker)
    assert ray.is_initialized()


@pytest.mark.parametrize(
    ("engine", "module"),
    [("dask", "distributed"), ("ray", "ray"), ("joblib", "joblib")],
)
def test_a_missing_extra_names_its_install_command(scene, engine, module, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=f'pip install "{engine}'):
        EBPModel(scene.gtab).fit(scene.data[:2], engine=engine)


def test_worker_counts():
    assert 1 <= count_workers(None) == count_workers(-1) <= os.cpu_count()
    assert count_workers(-2) == max(count_workers(None) - 1, 1)
    assert (count_workers(-1000), count_workers(7)) == (1, 7)


@pytest.mark.parametrize("engine", [None, "serial"])
def test_ctrl_c_abandons_the_remaining_voxels(scene, engine):
    """Left to run, this fit would take minutes."""
    model, data = EBPModel(scene.gtab), np.broadcast_to(scene.data, (20_000, 240, 64))
    model.fit(scene.data[0])
    timer = threading.Timer(0.5, signal.raise_signal, [signal.SIGINT])
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        model.fit(data, engine=engine)
    assert not [t for t in threading.enumerate() if t.name.startswith("dipy_ebp")]
