"""Columns of values as JSON objects, one for each row."""

from collections.abc import Callable, Sequence

import msgspec

_encode = msgspec.json.Encoder().encode
_check = msgspec.json.Decoder(msgspec.Raw).decode

Columns = Sequence[Sequence[object]]


def object_encoder(names: Sequence[str]) -> Callable[[Columns], list[bytes]]:
    # A struct is twice as fast as a dict, but cannot have a name that JSON has to escape.
    if all(name.isprintable() and not {'"', "\\"} & set(name) for name in names):
        attributes = {f"field{index}": name for index, name in enumerate(names)}
        row = msgspec.defstruct("Row", list(attributes), rename=attributes, gc=False)
        return lambda columns: list(map(_encode, map(row, *columns)))
    return lambda columns: [
        _encode(dict(zip(names, values, strict=True))) for values in zip(*columns, strict=True)
    ]


def is_strict(texts: Sequence[bytes]) -> bool:
    """False if one holds NaN or half a surrogate pair."""
    try:
        for text in texts:
            _check(text)
    except (msgspec.DecodeError, RecursionError):
        return False
    return True
