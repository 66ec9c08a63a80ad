"""Every engine gives what threads give, on real local clusters."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pytest

from dipy_ebp import EBPModel
from dipy_ebp._core.limits import cpu_quota, memory_limit
from dipy_ebp._parallel.clusters import (
    _RAY_CONNECTION,
    _RAY_ON_LOOPBACK,
    dask_client,
    ray_connection,
)
from dipy_ebp._parallel.progress import progress_bar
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


@pytest.mark.parametrize("engine", ["joblib", "dask", "ray"])
def test_neighbours_give_the_same_on_every_engine(clinical, engine, monkeypatch):
    pytest.importorskip("distributed" if engine == "dask" else engine)
    model, clusters = EBPModel(clinical.gtab), []
    for connect in dask_client, ray_connection:
        watch(monkeypatch, connect, lambda: clusters.append(engine))
    fit, expected = (
        model.fit(clinical.data, spatial=True, engine=each, n_jobs=2)
        for each in (engine, None)
    )
    assert len(clusters) == (engine != "joblib")  # one serves both passes
    for name in "peak_dirs", "peak_values", "probabilities", "cone_angles":
        np.testing.assert_array_equal(getattr(fit, name), getattr(expected, name))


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


def test_joblib_backend_that_cannot_stream(job):
    with pytest.importorskip("joblib").parallel_config("multiprocessing"):
        job("joblib")


def assert_on_loopback():
    """Check the sockets of this process and its children."""
    psutil = pytest.importorskip("psutil")
    me, addresses = psutil.Process(), set()
    for process in me, *me.children(recursive=True):
        with contextlib.suppress(psutil.NoSuchProcess):
            for link in process.net_connections():
                addresses |= {end.ip for end in (link.laddr, link.raddr) if end}
    assert addresses and addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}


def watch(monkeypatch, connect, check):
    """Call `check` at the end of a fit, while its cluster still runs."""

    @contextlib.contextmanager
    def watched(*arguments):
        with connect(*arguments) as connection:
            yield connection
            check()

    monkeypatch.setattr(f"dipy_ebp._parallel.engines.{connect.__name__}", watched)


def test_dask_starts_and_stops_a_private_cluster(job, monkeypatch):
    distributed = pytest.importorskip("distributed")

    def check():
        assert_on_loopback()
        with pytest.raises(ValueError, match="No global client"):
            distributed.get_client()

    watch(monkeypatch, dask_client, check)
    job("dask")
    assert not [client for client in distributed.Client._instances if client.scheduler]


def test_dask_inside_a_task_of_its_only_thread(scene):
    distributed = pytest.importorskip("distributed")
    model, data = EBPModel(scene.gtab), scene.data[:20]
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.Client(
        n_workers=1, processes=False, protocol="tcp", **options
    ) as client:
        fit = client.submit(model.fit, data.copy(), engine="dask").result(timeout=120)
    np.testing.assert_array_equal(fit.peak_dirs, model.fit(data).peak_dirs)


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
    # Or the workers of a private cluster would compile the solver in the new home.
    cache = os.getenv("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    monkeypatch.setenv("XDG_CACHE_HOME", cache)
    monkeypatch.setenv("HOME", str(ray_home))
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    ray = pytest.importorskip("ray")
    yield ray
    ray.shutdown()


def test_ray_starts_and_stops_a_private_cluster(job, ray, monkeypatch, ray_home):
    # As where Ray was imported before the fit could set anything.
    monkeypatch.setattr(ray._private.ray_constants, "ENABLE_RAY_CLUSTER", True)
    for name in _RAY_ON_LOOPBACK:
        monkeypatch.delenv(name)
    before, init = dict(os.environ), ray.init

    def checked_init(address, **options):
        """Start nothing unless the fit has made every setting itself."""
        home = Path.home()
        assert address == "local" and not ray._private.ray_constants.ENABLE_RAY_CLUSTER
        assert home != ray_home and (home / "ray_bootstrap_config.yaml").is_file()
        assert os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] == "0"
        assert os.environ["RAY_USAGE_STATS_ENABLED"] == "0"
        init(address, **options)

    def check():
        assert_on_loopback()
        # Neither a fit in another process nor one on another thread may join it.
        program = "import ray, dipy_ebp._parallel.clusters as c; exit(c._join_ray(ray))"
        assert subprocess.run([sys.executable, "-c", program]).returncode == 0
        assert _RAY_CONNECTION.locked()

    monkeypatch.setattr(ray, "init", checked_init)
    watch(monkeypatch, ray_connection, check)
    job("ray")
    assert not ray.is_initialized() and before.items() <= os.environ.items()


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


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/cpu.max": "250000 100000",
                "job/step/cpu.max": "max 100000",
                "job/memory.max": "1000",
            },
        ),
        (
            "3:cpu,cpuacct:/job/step\n2:memory:/job",
            {
                "cpu/job/cpu.cfs_quota_us": "300",
                "cpu/job/cpu.cfs_period_us": "100",
                "cpu/cpu.cfs_quota_us": "-1",
                "cpu/cpu.cfs_period_us": "100",
                "memory/job/memory.limit_in_bytes": "1000",
            },
        ),
        ("0::/seen/from/the/host", {"cpu.max": "300 100", "memory.max": "1000"}),
    ],
)
def test_limits_of_nested_control_groups(tmp_path, membership, files):
    assert cpu_quota(tmp_path) == np.inf
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert (cpu_quota(tmp_path), memory_limit(tmp_path)) == (3, 1000)


def test_progress_bar_does_not_fill_a_log(capsys):
    with progress_bar(1000, True) as bar:
        bar.mininterval = 0  # as if each voxel took long
        for _ in range(1000):
            bar.update()
    assert capsys.readouterr().err.count("/1000") == 12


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


def test_calibration_does_not_depend_on_the_number_of_threads(clinical):
    one, three = (
        EBPModel.from_data(clinical.gtab, clinical.data, n_jobs=n).prior for n in (1, 3)
    )
    assert one == three != EBPModel(clinical.gtab).prior
