"""A CSV column's type, judged by every one of its cells, and the cells as values of that type.

A column is checked as one text with a cell on each line, as a call for each cell would cost more
than the rest of the load.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any

import msgspec

from connector_kit.errors import quoted
from destination_ingress.records.json_text import MAX_EXACT_INTEGER
from destination_ingress.sources.files.base import (
    ColumnType,
    Findings,
    PackedColumn,
    bad_line,
    unpacked,
)

_GROUP_MARKS = "\u00a0\u202f'’"  # Not the plain space, which phone numbers have.
_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
_EXPONENT = r"(?:[eE][-+]?0*[12]?[0-9]?[0-9])?+"  # Up to 299, so that it cannot overflow.


def _number(mark: str) -> str:
    """A leading zero or plus sign marks a code, such as a postcode or a phone number."""
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{_OTHER_MARK[mark]}{_GROUP_MARKS}][0-9]{{3}})++"
    spaced = rf"[1-9][0-9]{{0,2}}(?: [0-9]{{3}})++(?=[{mark}])"  # No phone number has decimals.
    whole = rf"0|[1-9][0-9]*+|{grouped}|{spaced}|(?=[{mark}][0-9])"
    return rf"[-−]?(?:{whole})(?:[{mark}][0-9]++)?+{_EXPONENT}"


def _run_of(cell: str) -> Callable[[str], Any]:
    return re.compile(rf"(?:(?:{cell})?\n)*+").match


# The ways to read a cell. A number is read by its decimal mark.
_READINGS = {
    ".": _run_of(_number(".")),
    ",": _run_of(_number(",")),
    "b": _run_of("(?ai:true|false)"),
}
_SHORT_INTEGERS = _run_of(r"-?(?:0|[1-9][0-9]{0,14})")
_SHORT_CELLS = _run_of(".{1,15}+")
_CODE = re.compile(r"\+?[0-9]+")
_AMOUNT = re.compile(r"[-+(]?[$€£¥]? ?\d+(?:[.,]\d{3})*(?:[.,]\d+)? ?[-)%$€£¥]?")
_CELLS_JUDGED = 2000
_AS_JSON = {
    mark: str.maketrans(mark + "−", ".-", other + _GROUP_MARKS + " ")
    for mark, other in _OTHER_MARK.items()
}
_LONG_INTEGER = re.compile(r"\n-?([0-9]{16,})")
_TWIN_PRONE = re.compile(r"[eE]|[.,][0-9]+0\n|\n-0\n")  # 1.10 and 1.1 would be one key.
_UNSIGNED_EXPONENT = re.compile(r"[eE][0-9]")
_BARE_POINT = re.compile(r"(?<![0-9])\.")
_raw_numbers = msgspec.json.Decoder(list[msgspec.Raw]).decode


class ColumnSurvey:
    """The readings that fit all of a column's cells so far."""

    def __init__(self, name: str, wanted: ColumnType | None, *, is_key: bool) -> None:
        self.name = name
        self.wanted = wanted
        self.is_key = is_key
        self.has_values = False
        self.readings = set() if wanted == "text" else set(_READINGS)
        self.first_line_with: dict[str, int] = {}  # By mark.
        self.misfits: dict[str, int] = {}  # The line that ruled out each other reading.
        self.is_code = self.is_mostly_numbers = False
        self._loses_digits = self._has_unsigned_exponent = False
        self._numbers = 0

    def observe(self, column: PackedColumn, lines: Sequence[int]) -> None:
        if isinstance(column, str) and len(column) < len(lines):  # Only line ends.
            return
        self.has_values = True
        if not self.readings:
            return
        if not isinstance(column, str):
            column = "\n".join(cell.replace("\n", "?") for cell in column)
        text = column + "\n"
        if "b" in self.readings or _SHORT_INTEGERS(text).end() < len(text):
            self._narrow(text, lines)
        if self.readings - {"b"}:
            self._numbers += len(lines)

    def _narrow(self, text: str, lines: Sequence[int]) -> None:
        def line_at(offset: int) -> int:
            return lines[text.count("\n", 0, offset)]

        for reading in list(self.readings):
            if (end := _READINGS[reading](text).end()) < len(text):
                self.readings.remove(reading)
                self.misfits[reading] = line_at(end)
        for mark in _OTHER_MARK:
            if mark not in self.first_line_with and mark in text:
                self.first_line_with[mark] = line_at(text.index(mark))
        if not self.readings:
            self._judge_text([cell for cell in text.split("\n") if cell][:_CELLS_JUDGED])
        elif "b" not in self.readings:
            self._loses_digits = self._loses_digits or self._would_lose_digits(text)
            if "e" in text or "E" in text:
                self._has_unsigned_exponent |= bool(_UNSIGNED_EXPONENT.search(text))

    def _judge_text(self, cells: list[str]) -> None:
        """Whether it is a column that the user may have taken for numbers."""
        self.is_code = all(map(_CODE.fullmatch, cells))
        numbers = self._numbers + sum(bool(_AMOUNT.fullmatch(cell)) for cell in cells)
        self.is_mostly_numbers = 2 * numbers > self._numbers + len(cells)

    def _would_lose_digits(self, text: str) -> bool:
        if self.is_key and _TWIN_PRONE.search("\n" + text):
            return True
        if _SHORT_CELLS(text).end() == len(text):
            return False
        found = _LONG_INTEGER.findall("\n" + text.translate(_AS_JSON[max(self.readings)]))
        return any(len(digits) > 16 or int(digits) > MAX_EXACT_INTEGER for digits in found)

    @property
    def loses_digits(self) -> bool:
        """Among whole numbers, 12E3 is a product's code or a short hash, and not 12000."""
        return self._loses_digits or (self._has_unsigned_exponent and not self.first_line_with)

    @property
    def proven_mark(self) -> str | None:
        """The decimal mark, if this column can be read with only one, and has it."""
        marks = self.readings & self.first_line_with.keys()
        return marks.pop() if len(self.readings) == len(marks) == 1 else None


class ColumnReading:
    """How one column's cells become values."""

    def __init__(self, kind: ColumnType, mark: str = ".") -> None:
        self.kind = kind
        self.mark = mark

    def values(self, column: PackedColumn) -> Sequence[object]:
        if self.kind == "number" and isinstance(column, str):
            return self._numbers(column)
        cells = unpacked(column)
        if self.kind == "boolean":
            return [cell[0] in "tT" if cell else None for cell in cells]
        return cells if all(cells) else [cell or None for cell in cells]

    def _numbers(self, text: str) -> Sequence[object]:
        if "\n\n" in f"\n{text}\n":
            text = "\n".join([cell or "null" for cell in text.split("\n")])
        if self.mark == "," or any(mark in text for mark in ",' ") or not text.isascii():
            text = text.translate(_AS_JSON[self.mark])
        if text[0] == "." or "\n." in text or "-." in text:
            text = _BARE_POINT.sub("0.", text)
        return _raw_numbers("[" + text.replace("\n", ",") + "]")  # So each keeps its digits.


def decide(
    surveys: list[ColumnSurvey], delimiter: str, decimal: str | None, findings: Findings
) -> list[ColumnReading]:
    proven = {survey.proven_mark for survey in surveys} - {None}
    doubted: set[str] = set()  # The marks of which the file does not show what they mean.
    if decimal:
        mark = decimal
    elif delimiter == ",":  # There "1,2" is more likely a list than a number.
        mark, doubted = ".", set() if proven == {"."} else {","}
    elif len(proven) == 1:
        mark = "," if "," in proven else "."
    else:
        mark = "," if delimiter == ";" else "."
        doubted = {",", "."} if proven or delimiter == ";" else {","}
    if mark == "," and (decimal or proven):
        findings.form.append("decimal commas")
    return [_reading(survey, mark, doubted, delimiter, findings) for survey in surveys]


def _reading(
    survey: ColumnSurvey, mark: str, doubted: set[str], delimiter: str, findings: Findings
) -> ColumnReading:
    column = f"column {quoted(survey.name)}"
    readings, marks = survey.readings, survey.first_line_with
    if not survey.has_values:
        return ColumnReading(survey.wanted or "text")
    if "b" in readings and survey.wanted != "number":
        return ColumnReading("boolean")
    if survey.wanted == "boolean":
        raise bad_line(survey.misfits["b"], f"is neither true nor false in {column}")
    unclear = doubted & marks.keys() if len(readings) == 2 else set()
    if mark in readings and not unclear:
        if survey.wanted or not survey.loses_digits:
            return ColumnReading("number", mark)
        findings.notes.append(f"The {column} is text, so that its numbers keep every digit.")
    elif unclear:
        other = unclear.pop()
        problem = (
            f"has a {_MARK_NAMES[other]} in {column} that could mark decimals or thousands. Say "
            "which with --decimal point or --decimal comma"
        )
        if delimiter != "," or survey.wanted:
            raise bad_line(marks[other], f"{problem}, or keep the column as text with --type")
        findings.warnings.append(f"Line {marks[other]} {problem}. Until then it is text.")
    elif survey.wanted == "number":
        raise bad_line(
            survey.misfits[mark],
            f"has no number in {column}. Mend the cell, or see --null and --decimal",
        )
    elif survey.proven_mark:
        findings.warnings.append(
            f"The {column} is text, as line {survey.misfits[mark]} has no number with a decimal "
            f"{_MARK_NAMES[mark]} there. To read decimal {_MARK_NAMES[survey.proven_mark]}s, give "
            f"--decimal {_MARK_NAMES[survey.proven_mark]}."
        )
    elif survey.is_code:
        findings.notes.append(f"The {column} is text, so that its numbers keep every digit.")
    elif survey.is_mostly_numbers:
        findings.warnings.append(
            f"The {column} is text, as line {survey.misfits[mark]} has no plain number there. If "
            "that cell stands for a missing value, name its text with --null. If the column is "
            "text, say so with --type."
        )
    return ColumnReading("text")
