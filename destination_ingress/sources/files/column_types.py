"""A column's type, judged by every one of its cells, and the cells as JSON of that type."""

import re
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import msgspec

from connector_kit.errors import quoted
from destination_ingress.records.columns import ColumnType, Expected
from destination_ingress.records.json_text import MAX_EXACT_INTEGER
from destination_ingress.sources.files.base import Findings, bad_line, keeps_digits
from destination_ingress.sources.files.cells import TEXT, as_typed
from destination_ingress.sources.tables import nullable

_GROUP_MARKS = "\u00a0\u202f'’"  # Not the plain space, which phone numbers have.
_OTHER_MARK = {".": ",", ",": "."}
_MARK_NAMES = {".": "point", ",": "comma"}
_EXPONENT = r"(?:[eE][-+]?0*[12]?[0-9]?[0-9])?+"  # Up to 299, so that it cannot overflow.
_TIME = r"[T ]\d\d:\d\d(?::\d\d(?:\.\d++)?+)?+(?: ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?+))?+"


def _number(mark: str, *, is_expected: bool) -> str:
    """Unless a number is expected, a leading zero or a plus marks a postcode or a phone number."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{_OTHER_MARK[mark]}{_GROUP_MARKS}]\d{{3}})++"
    spaced = rf"[1-9]\d{{0,2}}(?: \d{{3}})++(?=[{mark}])"  # No phone number has decimals.
    plain = r"\d++" if is_expected else r"0|[1-9]\d*+"
    plus = r"\+" if is_expected else rf"\+(?=[^\n{mark}]++[{mark}]\d{{1,4}}\n)"
    address = r"(?!\d{3}(?:\.\d{3}){3}\n)"  # Such as 192.168.100.200.
    whole = rf"{plain}|{address}{grouped}|{spaced}|(?=[{mark}]\d)"
    return rf"(?:[-−]|{plus})?+(?:{whole})(?:[{mark}]\d++)?+{_EXPONENT}"


def _run_of(cell: str) -> Callable[[str], Any]:
    return re.compile(rf"(?a)(?:(?:{cell})?\n)*+").match


# The ways to read a cell. A number is read by its decimal mark.
_INFERRED = {
    **{mark: _run_of(_number(mark, is_expected=False)) for mark in _MARK_NAMES},
    "boolean": _run_of("(?i:true|false)"),
    "date": _run_of(rf"(?!0000)\d{{4}}-[01]\d-[0-3]\d(?:{_TIME})?+"),
}
_EXPECTED = {
    "number": {
        **{mark: _run_of(_number(mark, is_expected=True)) for mark in _MARK_NAMES},
        "date": _INFERRED["date"],
    },
    "text": {"date": _INFERRED["date"]},
    "boolean": {"boolean": _run_of("(?i:true|false|yes|no|[tfyn10])")},
}
_SHORT_INTEGERS = _run_of(r"-?+(?:0|[1-9]\d{0,14}+)")
_SHORT_CELLS = _run_of(".{1,15}+")
_CODE = re.compile(r"\+?[0-9]+")
_AMOUNT = re.compile(r"[-+(]?[$€£¥]? ?\d+(?:[.,]\d{3})*(?:[.,]\d+)? ?[-)%$€£¥]?")
_CELLS_JUDGED = 2000
_AS_JSON = {
    mark: str.maketrans(mark + "−", ".-", other + _GROUP_MARKS + " +")
    for mark, other in _OTHER_MARK.items()
}
_BOTH_MARKS = re.compile(r"\.\d+,|,\d+\.")
_LONG_INTEGER = re.compile(r"\n[-+]?([0-9]{16,})")
_VERSION = re.compile(r"\n((?:20)?\d\d?\.[1-9]0?)(?=\n)")
_TWIN_PRONE = re.compile(r"[eE+]|[.,][0-9]+0\n|\n-0\n")  # 1.10 and 1.1 would be one key.
_UNSIGNED_EXPONENT = re.compile(r"[eE][0-9]")
_NOT_JSON = re.compile(rb"\n(-?)(?:0+(?=\d)|(?=(\.)))")  # Such as 007 and .5.


class ColumnSurvey:
    """The readings that fit all of a column's cells so far."""

    def __init__(self, name: str, expected: Expected | None, *, is_key: bool) -> None:
        self.name, self.expected, self._is_key = name, expected, is_key
        self.readings = dict(_EXPECTED.get(expected.type, {}) if expected else _INFERRED)
        self.misfit = 0  # The line that ruled out the last reading.
        self.first_line_with: dict[str, int] = {}  # By mark.
        self.has_values = self.has_both_marks = self.is_code = self.is_mostly_numbers = False
        self._loses_digits = self._has_unsigned_exponent = False
        self._versions: set[str] = set()
        self._numbers = 0

    def observe(self, column: bytes, lines: Sequence[int]) -> None:
        is_json = self.expected and self.expected.type == "json"
        if self.has_values and not (self.readings or is_json):
            return
        column += b"\n"
        if TEXT in column:
            column = column.replace(TEXT + b"\n", b"\n")
        if len(column) == len(lines):  # Only line ends.
            return
        self.has_values = True
        text = (column.replace(TEXT, b"") if self.expected else column).decode()
        if is_json:
            for line, cell in zip(lines, column.split(b"\n"), strict=False):
                self.misfit = self.misfit or line * (not _is_json(as_typed(cell) or "[]"))
        elif self.readings:
            is_numeric = self.readings.keys() <= _MARK_NAMES.keys()
            if not (is_numeric and _SHORT_INTEGERS(text).end() == len(text)):
                self._narrow(text, lines)
            self._numbers += len(lines) * is_numeric

    def _narrow(self, text: str, lines: Sequence[int]) -> None:
        def line_at(offset: int) -> int:
            return lines[text.count("\n", 0, offset)]

        for reading, run in list(self.readings.items()):
            if (end := run(text).end()) < len(text):
                del self.readings[reading]
                self.misfit = max(self.misfit, line_at(end))
        if not self.readings:  # The user may have taken it for numbers.
            cells = list(filter(None, text.replace(TEXT.decode(), "").split("\n")))[:_CELLS_JUDGED]
            numbers = self._numbers + sum(bool(_AMOUNT.fullmatch(cell)) for cell in cells)
            self.is_code = all(map(_CODE.fullmatch, cells))
            self.is_mostly_numbers = 2 * numbers > self._numbers + len(cells)
        elif self.readings.keys() & _MARK_NAMES:
            for mark in _MARK_NAMES:
                if mark in text:
                    self.first_line_with.setdefault(mark, line_at(text.index(mark)))
            if len(self.first_line_with) == 2 and not self.has_both_marks:
                self.has_both_marks = bool(_BOTH_MARKS.search(text))
            self._loses_digits = self._loses_digits or self._would_lose_digits("\n" + text)
            if "e" in text or "E" in text:
                self._has_unsigned_exponent |= bool(_UNSIGNED_EXPONENT.search(text))

    def _would_lose_digits(self, text: str) -> bool:
        self._versions.update(map(sys.intern, _VERSION.findall(text)))
        if self._is_key and _TWIN_PRONE.search(text):
            return True
        if _SHORT_CELLS(text).end() == len(text):
            return False
        found = _LONG_INTEGER.findall(text.translate(_AS_JSON[max(self.readings)]))
        return any(len(digits) > 16 or int(digits) > MAX_EXACT_INTEGER for digits in found)

    @property
    def loses_digits(self) -> bool:
        has_twins = any(version + "0" in self._versions for version in self._versions)
        # Among whole numbers, 12E3 is a product's code or a short hash, and not 12000.
        is_code = self._has_unsigned_exponent and not self.first_line_with
        return self._loses_digits or has_twins or is_code

    @property
    def proven_mark(self) -> str | None:
        """The decimal mark, if this column can be read with only one, and has it."""
        marks = self.readings.keys() & self.first_line_with
        return marks.pop() if len(self.readings) == len(marks) == 1 else None


class ColumnWriter(NamedTuple):
    type: ColumnType | None  # None if it has no values.
    mark: str = "."
    is_date: bool = False
    allows_null: bool = True

    @property
    def schema(self) -> dict[str, Any]:
        kinds = {"text": ["string"], "json": ["array", "object"], None: []}
        schema = nullable(*kinds.get(self.type, [str(self.type)]))
        if self.type == "number":  # A column that would lose digits is text.
            return schema | {"x-always-float64": True}
        return schema | {"format": "date-time"} if self.is_date else schema

    def write(self, text: bytes) -> tuple[bytes, list[bytes]]:
        """A form for the operator %, and each cell's value for it."""
        if self.type in ("text", None) and not self.is_date and TEXT in text:
            cells = [
                b'"%b"' % c.removeprefix(TEXT) if c else self._empty for c in text.split(b"\n")
            ]
            return b"%b", cells
        text = text.replace(TEXT, b"")
        cells = (self._numbers(text) if self.type == "number" else text).split(b"\n")
        if self.type == "boolean":
            cells = [cell and (b"true" if cell[0] in b"tTyY1" else b"false") for cell in cells]
        elif self.type == "json":
            cells = [c and msgspec.json.format(as_typed(c).encode(), indent=-1) for c in cells]
        elif self.type != "number" and all(cells):
            return b'"%b"', cells
        elif self.type != "number":
            cells = [cell and b'"%b"' % cell for cell in cells]
        empty = self._empty
        return b"%b", cells if all(cells) else [cell or empty for cell in cells]

    @property
    def _empty(self) -> bytes:
        return b'""' if self.type == "text" and not self.allows_null else b"null"

    def _numbers(self, text: bytes) -> bytes:
        if self.mark == "," or text.translate(None, b"0123456789.-\n"):
            text = text.decode().translate(_AS_JSON[self.mark]).encode()
        text = b"\n" + text
        if any(start in text for start in (b"\n.", b"-.", b"\n0", b"-0")):
            text = _NOT_JSON.sub(lambda found: b"\n" + found[1] + b"0" * bool(found[2]), text)
        return text[1:]


def _is_json(text: str) -> bool:
    try:
        return bytes(msgspec.json.decode(text, type=msgspec.Raw))[:1] in b"[{"
    except (msgspec.DecodeError, RecursionError):
        return False


def decide(
    surveys: list[ColumnSurvey], delimiter: str, decimal: str | None, findings: Findings
) -> list[ColumnWriter]:
    proven = {mark for survey in surveys if (mark := survey.proven_mark)}
    writers = [_writer(survey, decimal, proven, delimiter, findings) for survey in surveys]
    if any(writer.mark == "," for writer in writers):
        findings.form.append("decimal commas")
    return writers


def _writer(
    survey: ColumnSurvey, decimal: str | None, proven: set[str], delimiter: str, findings: Findings
) -> ColumnWriter:
    column, expected, readings = f"column {quoted(survey.name)}", survey.expected, survey.readings
    if expected and expected.type == "json" and survey.misfit:
        raise _unexpected(survey.misfit, "JSON array or object", survey.name, expected)
    if expected and (expected.type in ("text", "json") or not survey.has_values):
        is_date = survey.has_values and "date" in readings and expected.by != "--type"
        return ColumnWriter(expected.type, is_date=is_date, allows_null=expected.allows_null)
    if not survey.has_values:
        return ColumnWriter(None)
    if "boolean" in readings:
        return ColumnWriter("boolean")
    if "date" in readings and not (expected and expected.by == "--type"):
        return ColumnWriter("text", is_date=True)  # The target may store it as a number.
    if expected and not readings.keys() & _MARK_NAMES:
        raise _unexpected(survey.misfit, expected.type, survey.name, expected)
    mark = _decimal_mark(survey, decimal, proven, delimiter)
    if mark and (expected or not survey.loses_digits):
        return ColumnWriter("number", mark)
    if mark or survey.is_code:
        findings.notes.append(keeps_digits(survey.name))
    elif readings:
        odd = max(survey.first_line_with, key=lambda mark: mark != (decimal or survey.proven_mark))
        line = survey.first_line_with[odd]
        problem = (
            f"has a {_MARK_NAMES[odd]} in {column} that could mark decimals, thousands or neither. "
            "Say which with --decimal point, --decimal comma or --type"
        )
        if expected or (len(readings) == 2 and delimiter != "," and len(proven) != 1):
            raise bad_line(line, problem)
        findings.warnings.append(f"Line {line} {problem}. Until then it is text.")
    elif survey.is_mostly_numbers:
        findings.warnings.append(
            f"The {column} is text, as line {survey.misfit} has no plain number there. If that "
            "cell stands for a missing value, name its text with --null. If the column is text, "
            "say so with --type."
        )
    return ColumnWriter("text")


def _decimal_mark(
    survey: ColumnSurvey, decimal: str | None, proven: set[str], delimiter: str
) -> str | None:
    """None if in doubt. A mark groups thousands only if the user or a cell like 1.234,5 says so."""
    marks = survey.first_line_with.keys()
    if not survey.readings or not marks:
        return "." if survey.readings else None
    if decimal:
        return decimal if decimal in survey.readings else None
    if len(marks) == 2:
        return survey.proven_mark if survey.has_both_marks else None
    (mark,) = marks
    if mark not in survey.readings or (mark == delimiter and not survey.expected):
        return None  # Between commas, "1,2" is more likely a list.
    is_usual = mark == "." and (delimiter == "," or (delimiter != ";" and not proven))
    return mark if survey.proven_mark or proven == {mark} or is_usual else None


def _unexpected(line: int, what: str, name: str, expected: Expected) -> Exception:
    return bad_line(
        line,
        f"has no {what} in column {quoted(name)}, where {expected.by} asks for one. Mend the cell, "
        "or name its text with --null if it stands for a missing value",
    )
