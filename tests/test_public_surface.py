"""Programs that were written against a release keep working."""

import pytest
from surface import RECORD, surface

RECORDED = set(RECORD.read_text("utf-8").splitlines())


@pytest.fixture(scope="module")
def present(tmp_path_factory):
    return surface(tmp_path_factory.mktemp("surface"))


def test_nothing_recorded_has_gone(present):
    assert sorted(RECORDED - present) == []


def test_everything_public_is_recorded(present):
    assert sorted(present - RECORDED) == [], "If these are meant, run tests/surface.py"
