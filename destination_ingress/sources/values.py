"""Python's values as what JSON can hold, in the form that msgspec writes."""

import base64
import dataclasses
import json
import math
import sys
from collections.abc import Mapping, Set
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from enum import Enum
from fractions import Fraction
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from pathlib import PurePath
from typing import Any
from uuid import UUID

from msgspec import Raw

_AS_TEXT = (UUID, PurePath, IPv4Address, IPv4Network, IPv6Address, IPv6Network)
_LONGEST_INT_BITS = 13_000  # Python refuses to print many more digits than these make.


class Unconvertible(Exception):
    """The text completes "Field "price" ...", and holds no value."""


def json_value(value: Any) -> Any:
    kind = type(value)
    if value is None or kind is bool:
        return value
    if kind is str:
        return value if value.isascii() else text_value(value)
    if kind is int:
        return value if value.bit_length() < _LONGEST_INT_BITS else Raw(str(Decimal(value)))
    if kind is float:
        # msgspec would write null, where the target should report that it stores one.
        return value if math.isfinite(value) else Raw(json.dumps(value))
    if kind is list or kind is tuple:
        return [json_value(item) for item in value]
    if kind is dict or isinstance(value, Mapping):
        converted = {field_name(name): json_value(item) for name, item in value.items()}
        if len(converted) < len(value):
            raise Unconvertible('has two keys that are the same as text, such as 1 and "1"')
        return converted
    return _other_value(value)


def _other_value(value: Any) -> Any:
    # Their values exist only once the caller has imported them, which is slow.
    np, pandas = sys.modules.get("numpy"), sys.modules.get("pandas")
    if (np and value is np.ma.masked) or (pandas and (value is pandas.NA or value is pandas.NaT)):
        return None
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, Decimal):
        if value.is_finite():
            return Raw(str(value))
        return json_value(math.nan if value.is_nan() else float(value))
    if np and isinstance(value, np.generic):
        return _numpy_scalar(value)
    if np and isinstance(value, np.ndarray):
        return [json_value(item) for item in value] if value.ndim else json_value(value[()])
    if isinstance(value, _AS_TEXT) or (
        pandas and isinstance(value, pandas.Period | pandas.Interval)
    ):
        return json_value(str(value))
    if isinstance(value, timedelta):
        return value.total_seconds()
    if isinstance(value, bytes | bytearray | memoryview):
        return base64.b64encode(value).decode()
    if isinstance(value, Enum):
        return json_value(value.value)
    if isinstance(value, str):
        return json_value(str.__str__(value))
    if isinstance(value, int | float | Fraction):
        return json_value(int(value) if isinstance(value, int) else float(value))
    if (fields := as_mapping(value)) is not None:
        return json_value(fields)
    if isinstance(value, Set):  # Sorted, so that the same set is the same row on every run.
        try:
            return json_value(sorted(value))
        except TypeError:
            return json_value(sorted(value, key=repr))
    if isinstance(value, list | tuple | range):
        return json_value(list(value))
    raise Unconvertible(
        f"holds a value of type {type(value).__name__}, which has no JSON form. Turn it into "
        "text, a number, a list or a dict"
    )


def _numpy_scalar(value: Any) -> Any:
    np = sys.modules["numpy"]
    if isinstance(value, np.datetime64 | np.timedelta64) and np.isnat(value):
        return None
    if isinstance(value, np.datetime64):
        whole = value.astype("datetime64[us]").item()
        # Beyond the year 9999 `item` gives a number, and it cuts off nanoseconds.
        if isinstance(value.item(), int) and (
            isinstance(whole, int) or value != np.datetime64(whole)
        ):
            return str(value)
        return json_value(whole if isinstance(value.item(), int) else value.item())
    if isinstance(value, np.timedelta64):
        if np.datetime_data(value.dtype)[0] in ("Y", "M"):
            raise Unconvertible("holds a number of months or years, which has no length in seconds")
        return float(value / np.timedelta64(1, "s"))
    if isinstance(value, np.floating):  # A float32's 0.1 stays 0.1.
        return json_value(float(str(value)))
    return json_value(value.item())


def epoch_ms(value: Any) -> Any:
    """With each date in it as milliseconds since 1970. A time with no zone is taken as UTC."""
    if type(value).__name__ == "datetime64":
        value = value.astype("datetime64[us]").item()
    if isinstance(value, date) and value == value:  # pandas' NaT is a date that equals nothing.
        moment = value if isinstance(value, datetime) else datetime.combine(value, time())
        moment = moment if moment.tzinfo else moment.replace(tzinfo=UTC)
        return (moment - datetime(1970, 1, 1, tzinfo=UTC)) / timedelta(milliseconds=1)
    if (fields := as_mapping(value)) is not None:
        return {name: epoch_ms(item) for name, item in fields.items()}
    if isinstance(value, Set):
        return sorted(map(epoch_ms, value)) if all(isinstance(v, date) for v in value) else value
    is_a_list = isinstance(value, list | tuple) or (
        type(value).__name__ == "ndarray" and value.ndim
    )
    return list(map(epoch_ms, value)) if is_a_list else value


def as_mapping(value: Any) -> Mapping[Any, Any] | None:
    """The named fields of a database row, a named tuple, a dataclass or a pydantic model."""
    if isinstance(value, Mapping):
        return value
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    for method in ("_asdict", "model_dump"):
        if hasattr(value, method):
            return dict(getattr(value, method)())
    return None


def field_name(name: Any) -> str:
    if type(name) is str and name.isascii():
        return name
    converted = json_value(name)
    if isinstance(converted, str):
        return converted
    if converted is None or isinstance(converted, int | float):
        return json.dumps(converted)
    if isinstance(name, Decimal):
        return str(name)
    raise Unconvertible(f"has a key of type {type(name).__name__} that cannot name a field")


def text_value(value: str) -> str | Raw:
    try:
        value.encode()
    except UnicodeEncodeError:  # Half a surrogate pair, which only an escape can write.
        return Raw(json.dumps(value))
    return value
