import gc
import os
import signal
from pathlib import Path

import pytest
from dipy.data import default_sphere
from filelock import FileLock
from hypothesis import settings
from simulation import coherent, make_gtab, make_scene
from tissue import make_volume

from dipy_ebp import EBPModel

os.environ.setdefault("MPLBACKEND", "agg")
# A shell starts a background job with Ctrl-C ignored, and some tests send one.
signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=15
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_xdist_auto_num_workers(config):
    """One file would go to one worker, so it runs in this process instead."""
    count = yield
    paths = {Path(argument.partition("::")[0]) for argument in config.args}
    if count < 2 or (len(paths) == 1 and paths.pop().is_file()):
        return 0
    # The workers inherit this. They fill the cores, and idle BLAS threads spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    return count


@pytest.fixture(scope="session", autouse=True)
def compiled_solvers(request, tmp_path_factory, worker_id):
    """Fill Numba's cache, which has no lock, before workers or their children race."""
    folders = {item.path.parent.name for item in request.session.items}
    if worker_id == "master" or folders == {"mixture"}:
        return
    gtab = make_gtab({0: 2, 2000: 30})
    voxels = make_scene(gtab, coherent, snr=30, n_voxels=2).data

    def refined():
        fit = EBPModel(gtab).fit(voxels)
        fit.odf(default_sphere)
        fit.predict()

    def published():
        EBPModel.as_published(gtab).fit(voxels)

    # Neighbouring workers start at opposite ends, so both solvers compile at once.
    step = -1 if int(worker_id.removeprefix("gw")) % 2 else 1
    for job in [refined, published][::step]:
        with FileLock(tmp_path_factory.getbasetemp().parent / f"{job.__name__}.lock"):
            job()


@pytest.fixture(autouse=True)
def no_garbage_before_ctrl_c(request):
    """Python drops a Ctrl-C that lands in a finaliser, such as an old Dask client's."""
    if "ctrl_c" in request.node.name:
        gc.collect()


@pytest.fixture(scope="session")
def hardi():
    return make_gtab({0: 4, 2500: 60})


@pytest.fixture(scope="session")
def multishell():
    return make_gtab({0: 4, 1000: 24, 2000: 36, 3000: 48})


@pytest.fixture(scope="session")
def scene(hardi):
    """Read-only, so that no test and no fit can change it."""
    scene = make_scene(hardi, coherent, snr=30, n_voxels=240)
    scene.data.flags.writeable = False
    return scene


@pytest.fixture(scope="session")
def clinical():
    """A short scan at b=1000, read-only."""
    volume = make_volume(make_gtab({0: 2, 1000: 30}), snr=18)
    volume.data.flags.writeable = False
    return volume
