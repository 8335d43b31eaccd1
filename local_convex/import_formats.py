"""The rows of an uploaded file, as JSON values."""

from collections.abc import Callable, Iterator
from typing import IO, Any

from local_convex import limits, strict_json
from local_convex.running_import import failed

Parser = Callable[[IO[bytes]], Iterator[Any]]


def _json_lines(file: IO[bytes]) -> Iterator[Any]:
    for number, line in enumerate(file, start=1):
        try:
            yield strict_json.parse(line)
        except ValueError as error:
            raise failed(f"Row {number} is not JSON: {error}.") from None


def _json_array(file: IO[bytes]) -> Iterator[Any]:
    raw = file.read(limits.TRANSACTION_BYTES + 1)
    if len(raw) > limits.TRANSACTION_BYTES:
        raise failed("A JSON array is limited to 16 MiB. Use jsonLines.")
    try:
        rows = strict_json.parse(raw)
    except ValueError as error:
        raise failed(f"The file is not JSON: {error}.") from None
    if not isinstance(rows, list):
        raise failed("The file is not a JSON array.")
    yield from rows


PARSERS: dict[str, Parser] = {"jsonLines": _json_lines, "jsonArray": _json_array}
