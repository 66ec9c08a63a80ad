"""Directives that make the manual's tables of options and outputs from the code."""

import inspect
from collections.abc import Iterator
from typing import Any

from docutils.parsers.rst import Directive
from numpydoc.docscrape import FunctionDoc

from dipy_ebp._command.profiles.main import make_parser
from dipy_ebp._command.scan.maps import MAPS
from dipy_ebp._command.study.table import COLUMNS
from dipy_ebp.workflow import ReconstEBPFlow

Rows = Iterator[tuple[str, str]]


def fit_options() -> Rows:
    parameters = inspect.signature(ReconstEBPFlow.run).parameters
    for name, _, lines in FunctionDoc(ReconstEBPFlow.run)["Parameters"]:
        default, text = parameters[name].default, " ".join(lines)
        if default is inspect.Parameter.empty:
            yield name, text
        else:
            yield f"--{name}", f"{text} Default: {default}." if default else text


def profile_options() -> Rows:
    for action in make_parser()._actions:
        if action.dest != "help":
            yield (action.option_strings or [action.dest])[0], action.help or ""


TABLES = {
    "fit options": fit_options,
    "profile options": profile_options,
    "maps": lambda: ((name, each.content) for name, each in MAPS.items()),
    "study columns": lambda: ((name, each[0]) for name, each in COLUMNS.items()),
}


class FromCode(Directive):
    """``.. from-code:: NAME`` inserts one of `TABLES`."""

    required_arguments, final_argument_whitespace = 1, True

    def run(self) -> list[Any]:
        lines = [".. list-table::", "   :widths: 30 70", ""]
        for name, text in TABLES[self.arguments[0]]():
            plain = text.replace("--", r"-\-").replace("*", r"\*")  # or "--" is a dash
            lines += [f"   * - ``{name}``", f"     - {plain}"]
        self.state_machine.insert_input([*lines, ""], __file__)
        return []


def setup(app: Any) -> None:
    app.add_directive("from-code", FromCode)
