import logging
import sys

import pytest

from dipy_ebp.workflow import main


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Run the command in this process; return its exit value and its log."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.root, "level", logging.root.level)

    def run(*arguments):
        words = ["dipy_fit_ebp", "--num_threads", "1", *map(str, arguments)]
        monkeypatch.setattr(sys, "argv", words)
        try:
            main()
        except SystemExit as stop:
            return stop.code, capsys.readouterr().out
        return 0, capsys.readouterr().out

    yield run
    for handler in logging.root.handlers:
        handler.close()
    logging.getLogger("dipy_ebp").setLevel(logging.NOTSET)


@pytest.fixture
def no_sheet(monkeypatch):
    """Drawing the sheet takes longer than all the rest of a small run."""

    def save_sheet(path, *_, **__):
        path.unlink(missing_ok=True)
        path.touch()

    monkeypatch.setattr("dipy_ebp.plot.save_sheet", save_sheet)
