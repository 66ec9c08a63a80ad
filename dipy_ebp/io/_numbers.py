"""Reading a table of numbers, however an editor or a spreadsheet saved it.

NumPy's readers need the encoding, separator and header to be known, and do not say
which line is at fault.
"""

import codecs
import re
import unicodedata
from pathlib import Path

import numpy as np

from dipy_ebp._core.arrays import Floats

MAX_MEGABYTES, MAX_MEASUREMENTS = 10, 20_000

_MARKS = (  # UTF-32's mark begins with UTF-16's
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)
# A typographic minus, DOS's end of file, and marks that cannot be seen.
_CLEAN = str.maketrans("\u2212\u2013", "--", "\x1a\ufeff\u200b")
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?])|%|//")  # but not a spreadsheet's #REF!
_FIELD = re.compile(r"""[^\s;,"']+""")
_FIELD_WITH_DECIMAL_COMMA = re.compile(r"""(?:[^\s;,"']|(?<=\d),(?=\d))+""")
_SPACED_NUMBERS = re.compile(r"\d[ \t;]+[-+]?\d")
_QUOTED_COMMA = re.compile(r'"[-+]?\d+,\d+([eE][-+]?\d+)?"')
_MAYBE_THOUSANDS = re.compile(r"[1-9]\d?[.,]\d{3}")


class LimitError(ValueError):
    """A file is larger than any real one."""


def read_numbers(path: Path) -> tuple[Floats, list[list[str]]]:
    """Return a file's rectangle of numbers, and the words of each line above them."""
    lines: list[tuple[int, str]] = []
    headings: list[list[str]] = []
    count, max_count = 0, 5 * MAX_MEASUREMENTS
    too_long = (
        f"{path}: the file is above the limit of {MAX_MEASUREMENTS:,} measurements."
    )
    for number, whole in enumerate(_read_text(path).splitlines(), start=1):
        line, *comment = _COMMENT.split(whole, maxsplit=1)
        fields = _FIELD.findall(line)
        count += len(fields)
        if count > max_count or number > max_count:
            raise LimitError(too_long)
        if fields and (lines or not _is_heading(fields)):
            lines.append((number, line))
        elif not lines:
            headings.append(fields or _FIELD.findall("".join(comment)[:1000]))
    if not lines:
        raise ValueError(f"{path}: the file holds no numbers.")

    body = "\n".join(line for _, line in lines)
    field = _FIELD_WITH_DECIMAL_COMMA if _has_decimal_commas(body) else _FIELD
    rows = {number: field.findall(line) for number, line in lines}
    _check_rows(path, rows)
    _refuse_thousands(path, rows)
    values = [[float(text.replace(",", ".")) for text in row] for row in rows.values()]
    if max(len(values), len(values[0])) > MAX_MEASUREMENTS:
        raise LimitError(too_long)
    return np.array(values), headings


def _read_text(path: Path) -> str:
    with path.open("rb") as file:
        raw = file.read(MAX_MEGABYTES * 10**6 + 1)
    if len(raw) > MAX_MEGABYTES * 10**6:
        raise LimitError(
            f"{path}: the file is above the limit of {MAX_MEGABYTES} MB for a "
            "gradient file. The order of the arguments is dwi, bvals, bvecs, mask."
        )
    # Digits are the same in all 8-bit code pages; only comments can be misread.
    text = raw.decode(_encoding(raw), errors="replace").rstrip("\0")
    if "\0" in text:
        raise ValueError(
            f"{path}: this is a binary file, such as an image or a workbook. A "
            "gradient file must be plain text."
        )
    return unicodedata.normalize("NFKC", text.translate(_CLEAN))


def _encoding(raw: bytes) -> str:
    for marks, encoding in _MARKS:
        if raw.startswith(marks):
            return encoding
    for start, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if raw[start::2].count(0) > 0.45 * len(raw):
            return encoding
    return "utf-8"


def _is_number(text: str) -> bool:
    try:
        float(text.replace(",", "."))
    except ValueError:
        return False
    return True


def _is_heading(fields: list[str]) -> bool:
    """Tell a title from a row of numbers with a slip in it."""
    n_words = sum(not re.search(r"^[-+.]*(\d|nan$)", text, re.I) for text in fields)
    return not _is_number(fields[0]) and 2 * n_words >= min(len(fields), 4)


def _has_decimal_commas(body: str) -> bool:
    """Commas are part of the numbers when something else separates them."""
    return "." not in body and bool(
        _SPACED_NUMBERS.search(body) or _QUOTED_COMMA.search(body)
    )


def _check_rows(path: Path, rows: dict[int, list[str]]) -> None:
    first = min(rows)
    for number, row in rows.items():
        for text in row:
            if not _is_number(text):
                raise ValueError(
                    f"{path}: line {number} has {text[:30]!r}, which is not a number."
                )
        if len(row) != len(rows[first]):
            raise ValueError(
                f"{path}: line {number} has {len(row)} numbers, but line {first} has "
                f"{len(rows[first])}."
            )


def _refuse_thousands(path: Path, rows: dict[int, list[str]]) -> None:
    """Beside 700, a b-value of 1,200 or 1.200 would silently become a b0."""
    marked = [
        (number, text)
        for number, row in rows.items()
        for text in row
        if "," in text or "." in text
    ]
    if marked and all(_MAYBE_THOUSANDS.fullmatch(text) for _, text in marked):
        number, text = marked[0]
        raise ValueError(
            f"{path}: line {number} has {text!r}, which may have a thousands separator "
            "or be in ms/µm². Write b-values in s/mm², without separators."
        )
