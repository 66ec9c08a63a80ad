import os

import pytest
from hypothesis import settings
from simulation import coherent, make_gtab, make_scene

os.environ.setdefault("MPLBACKEND", "agg")
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=15
)
settings.load_profile("seeded")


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
