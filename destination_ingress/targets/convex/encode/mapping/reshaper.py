"""A `Shape`, applied to parsed values. It learns each field's fate once, and then looks it up."""

import json
import math
from collections.abc import Collection, Mapping
from functools import cached_property, partial
from types import NoneType
from typing import Any

from msgspec import Raw

from connector_kit.catalog import Stream
from connector_kit.errors import printable, quoted
from destination_ingress.records.json_text import IntegerText
from destination_ingress.records.paths import ITEMS, field_label
from destination_ingress.report.report import Report
from destination_ingress.targets.convex.encode.mapping import leaks
from destination_ingress.targets.convex.encode.mapping.conversions import Convert, conversion_of
from destination_ingress.targets.convex.plan import naming
from destination_ingress.targets.convex.plan.shape import Shape, first_names

_MAX_UNLISTED = 2048  # An object that is keyed by ids has no end of names.
_ANY_NAME = "*"
_LEFT_OUT = object()
_ALL_BUT_NULL = (dict, list, str, int, bool, Raw, IntegerText)

_Change = Mapping[type, Convert]  # By the type of the value. A value of another type stays.
_Step = tuple[str | None, _Change]  # The field's new name, and its change.
_NO_CHANGE: _Change = {}
_LEAVE_OUT: _Change = dict.fromkeys((*_ALL_BUT_NULL, NoneType), lambda _value: _LEFT_OUT)


class Reshaper:
    def __init__(
        self, shape: Shape, stream: Stream, report: Report, *, is_shared: bool = False
    ) -> None:
        """One that `is_shared` serves each object of which schema and rules say nothing."""
        self._shape = shape
        self._stream = stream
        self._report = report
        self._is_shared = is_shared
        self._steps: dict[str, _Step] = {}
        self._owners: dict[str, str] = {}  # The unlisted field that first got each stored name.

    def object(self, data: dict[str, Any]) -> dict[str, Any]:
        steps = self._steps if data.keys() <= self._steps.keys() else self._learn(data)
        result: dict[Any, Any] = {}
        for name, value in data.items():
            new, change = steps[name]
            if type(value) not in change:
                result[new] = value
            elif (changed := change[type(value)](value)) is not _LEFT_OUT:
                result[new] = changed
            elif type(value) is Raw and new is not None:
                how = "NaN, or a number that is infinite as a float64, is left out like null"
                self._report.changed(self._stream, (*self._shape.path, name), how)
        return result

    def _array(self, items: list[Any]) -> list[Any]:
        change = self._items
        if change.keys().isdisjoint(map(type, items)):
            return items
        return [change[type(item)](item) if type(item) in change else item for item in items]

    @property
    def _contents(self) -> _Change:
        return {dict: self.object, list: self._array}

    @cached_property
    def _items(self) -> _Change:
        return self._change(self._shape.items)

    @cached_property
    def _unknown(self) -> _Change:
        if self._is_shared:
            return self._contents
        bare = Shape(options=self._shape.options, schemas=[], path=(*self._shape.path, _ANY_NAME))
        return Reshaper(bare, self._stream, self._report, is_shared=True)._contents

    @cached_property
    def _usual(self) -> _Change:
        """For a field with no rule and nothing listed within. Most fields share it."""
        if self._shape.drops_nulls:
            return _without_null(self._unknown)
        return self._unknown if self._shape.makes_slugs else _NO_CHANGE

    @cached_property
    def _slips(self) -> leaks.Slips:
        return leaks.Slips(self._shape, self._stream)

    @cached_property
    def _new_and_ruled_names(self) -> set[str | None]:
        rules = self._shape.rules
        ruled = (name for path in rules for name in first_names(path))
        return {*self._shape.names.values(), *ruled, *(rule.target for rule in rules.values())}

    def _change(self, shape: Shape) -> _Change:
        is_described = bool(shape.rules or shape.key or shape.describes_contents)
        if not shape.changes_contents:
            contents = _NO_CHANGE
        elif is_described:
            contents = Reshaper(shape, self._stream, self._report)._contents
        else:
            contents = self._unknown
        if shape.hides_something and not shape.is_hashed:
            contents = {**contents, str: partial(leaks.refuse_json_text, shape)}
        if not shape.conversion:
            return contents
        convert = conversion_of(shape, self._stream, self._report)
        first = contents if is_described else _NO_CHANGE
        return {k: _then(first[k], convert) if k in first else convert for k in _ALL_BUT_NULL}

    def _learn(self, names: Collection[str]) -> dict[str, _Step]:
        """The steps for one object. Those that hold in any object are remembered."""
        shape = self._shape
        if len(self._steps) > len(shape.names) + _MAX_UNLISTED:
            self._steps, self._owners = {}, {}
        news = [name for name in names if name not in self._steps]
        if shape.hides_something and not (shape.listed or shape.is_hashed):
            self._slips.look(news, self._is_mentioned)
        # The short way, since an object that is keyed by ids brings new names in each record.
        if not shape.drops_unlisted and all(map(self._stays, news)):
            for name in news:
                self._steps[name], self._owners[name] = (name, self._usual), name
            return self._steps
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

    def _stays(self, name: str) -> bool:
        """Whether it is an unlisted name that nothing changes and nothing else needs."""
        stored_as = naming.identifier if self._shape.makes_slugs else naming.field_name
        return not (self._is_mentioned(name) or name in self._owners) and stored_as(name) == name

    def _is_mentioned(self, name: str) -> bool:
        shape = self._shape
        return bool(
            name in shape.names or name in self._new_and_ruled_names or shape.look_alike(name)
        )

    def _step(self, name: str, new: str | None) -> _Step:
        shape = self._shape
        if new != name:
            self._report.renamed(self._stream, (*shape.path, name), new)
        if (other := shape.look_alike(name)) and not shape.drops_unlisted:
            self._report.warn_once(
                self._stream,
                f"field {field_label((*shape.path, name))} is taken for {quoted(other)}, and what "
                "the option streams hides of that is hidden here too. If it is another field, "
                'give it an entry with only "source".',
            )
        if new is None:
            return (None, _LEAVE_OUT)
        if new != (wanted := shape.wanted_name(name)):
            self._warn(name, new, f"since another field needs the name {quoted(wanted or name)}")
        if not self._is_mentioned(name):
            return (new, self._usual)
        change = self._change(shape.child(name))
        if shape.drops_nulls and name not in shape.key_names:
            change = self._usual if change is self._unknown else _without_null(change)
        return (new, change)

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


def _then(first: Convert, second: Convert) -> Convert:
    return lambda value: second(first(value))


def _without_null(change: _Change) -> _Change:
    """Also without the numbers that the encoder would store as null."""
    decimal = _then(change[Raw], _if_finite) if Raw in change else _if_finite
    return {**change, NoneType: _LEAVE_OUT[NoneType], Raw: decimal}


def _if_finite(value: Any) -> Any:
    return _LEFT_OUT if type(value) is Raw and not math.isfinite(float(value)) else value
