"""A `Shape`, applied to parsed values. It learns each field's fate once, and then looks it up."""

import json
import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any, NamedTuple

from msgspec import Raw

from connector_kit.catalog import Stream
from connector_kit.errors import printable, quoted
from destination_ingress.plan import naming
from destination_ingress.plan.shape import Shape
from destination_ingress.records.json_text import IntegerText
from destination_ingress.records.paths import ITEMS, field_label
from destination_ingress.reporting.report import Report
from destination_ingress.targets.convex.mapping.conversions import Convert, conversion_of

_CONTAINERS = frozenset({dict, list})
_ALL_BUT_NULL = _CONTAINERS | {str, int, bool, Raw, IntegerText}
_MAX_UNLISTED = 2048  # An object that is keyed by ids has no end of names.
_ANY_NAME = "*"


class _Change(NamedTuple):
    apply: Convert
    kinds: frozenset[type]  # It is applied only to values of these types.


_NO_CHANGE = _Change(lambda value: value, frozenset())
_Step = tuple[str | None, Convert, frozenset[type]]  # The field's new name, and its change.


class Reshaper:
    def __init__(
        self, shape: Shape, stream: Stream, report: Report, *, is_shared: bool = False
    ) -> None:
        """One that `is_shared` serves each object of which schema and rules say nothing."""
        self._shape = shape
        self._stream = stream
        self._report = report
        self._is_shared = is_shared
        self._drops_nulls = shape.drops_nulls
        self._steps: dict[str, _Step] = {}
        self._owners: dict[str, str] = {}  # The unlisted field that first got each stored name.

    def object(self, data: dict[str, Any]) -> dict[str, Any]:
        steps = self._steps if data.keys() <= self._steps.keys() else self._learn(data)
        drops_nulls = self._drops_nulls
        result = {}
        for name, value in data.items():
            new, apply, kinds = steps[name]
            if new is None:
                continue
            if type(value) in kinds:
                value = apply(value)
            if (
                drops_nulls
                and (value is None or (type(value) is Raw and not math.isfinite(float(value))))
                and self._leaves_out(name, value)
            ):
                continue
            result[new] = value
        return result

    def _container(self, value: dict[str, Any] | list[Any]) -> Any:
        if isinstance(value, dict):
            return self.object(value)
        apply, kinds = self._items
        return [apply(item) if type(item) in kinds else item for item in value]

    def _leaves_out(self, name: str, null_or_infinite: Raw | None) -> bool:
        if name in self._shape.key_names:
            return False
        if null_or_infinite is not None:  # The encoder would store it as null.
            how = "NaN, or a number that is infinite as a float64, is left out like null"
            self._report.changed(self._stream, (*self._shape.path, name), how)
        return True

    @cached_property
    def _items(self) -> _Change:
        return self._change(self._shape.items)

    @cached_property
    def _unknown(self) -> _Change:
        if self._is_shared:
            return _Change(self._container, _CONTAINERS)
        shape = self._shape.child(_ANY_NAME)
        bare = Shape(options=shape.options, schemas=[], path=shape.path)
        reshaper = Reshaper(bare, self._stream, self._report, is_shared=True)
        return _Change(reshaper._container, _CONTAINERS)

    def _change(self, shape: Shape) -> _Change:
        if not shape.changes_contents:
            contents = _NO_CHANGE
        elif shape.rules or shape.key or shape.describes_contents:
            contents = _Change(Reshaper(shape, self._stream, self._report)._container, _CONTAINERS)
        else:
            contents = self._unknown
        if not shape.conversion:
            return contents
        convert = conversion_of(shape, self._stream, self._report)
        if not shape.rules and not shape.describes_contents:
            return _Change(convert, _ALL_BUT_NULL)
        apply, kinds = contents
        return _Change(lambda v: convert(apply(v) if type(v) in kinds else v), _ALL_BUT_NULL)

    def _learn(self, names: Iterable[str]) -> dict[str, _Step]:
        """The steps for one object. Those that hold in any object are remembered."""
        shape = self._shape
        if len(self._steps) > len(shape.names) + _MAX_UNLISTED:
            self._steps, self._owners = {}, {}
        unlisted = shape.names_of_unlisted(name for name in names if name not in shape.names)
        steps = {}
        for name in names:
            new = unlisted[name] if name in unlisted else shape.names[name]
            step = self._steps.get(name)
            if step is None or step[0] != new:
                step = self._step(name, new)
                if name not in unlisted or self._claims(name, new):
                    self._steps[name] = step
            steps[name] = step
        return steps

    def _step(self, name: str, new: str | None) -> _Step:
        shape = self._shape
        if new != name:
            self._report.renamed(self._stream, (*shape.path, name), new)
        if new is None:
            return (None, *_NO_CHANGE)
        if new != (wanted := shape.wanted_name(name)):
            self._warn(name, new, f"since another field needs the name {quoted(wanted or name)}")
        return (new, *self._change(shape.child(name)))

    def _claims(self, name: str, new: str | None) -> bool:
        """Whether an unlisted field gets this name whatever else an object holds."""
        if new is None:
            return True
        if new != self._shape.wanted_name(name):
            return False
        owner = self._owners.setdefault(naming.field_name(new), name)
        is_ours = new != name or self._shape.wanted_name(owner) != owner  # Else the encoder warns.
        if owner != name and is_ours and not self._is_shared:
            self._warn(name, new, f"as {quoted(owner)} is in other records")
        return owner == name

    def _warn(self, name: str, new: str, why: str) -> None:
        path = (*self._shape.path, name)
        source = ".".join(step for step in path if step != ITEMS)
        rule = json.dumps({"source": source, "target": new}, ensure_ascii=False)
        advice = f" To pin or choose its name, put {printable(rule)} in the stream's fields."
        self._report.warn_once(
            self._stream,
            f"field {field_label(path)} is stored as {quoted(new)}, {why}."
            f"{'' if self._is_shared else advice}",
        )
