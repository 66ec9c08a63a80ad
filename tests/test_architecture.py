"""Imports run downwards, as pyproject.toml lays the layers out."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_no_import_runs_upwards():
    lint = "from importlinter.cli import lint_imports as f; exit(f(no_cache=True))"
    done = subprocess.run(
        [sys.executable, "-c", lint], cwd=ROOT, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert " 0 broken" in done.stdout


def test_benchmarks_and_tutorials_use_public_names_only():
    private = re.compile(r"[\w)\]]\._[a-z]\w*(?<!_replace)(?<!_asdict)(?<!_fields)\b")
    for folder in "benchmarks", "tutorials":
        for script in (ROOT / folder).rglob("*.py"):
            assert not private.findall(script.read_text("utf-8")), script
