"""What happens to each field of a stream. It is worked out once, when a record first has it."""

import math
import re
from functools import partial
from typing import Any

from msgspec import Raw

from connector_kit.errors import quoted
from destination_ingress.records import Cause, Refused
from destination_ingress.records.json_text import MAX_EXACT_INTEGER, IntegerText
from destination_ingress.records.paths import ITEMS, FieldPath, field_label
from destination_ingress.report.report import Report
from destination_ingress.targets.convex.encode import leaks, numbers
from destination_ingress.targets.convex.encode.conversions import (
    NO_CONVERSIONS,
    Conversions,
    Convert,
    conversions_of,
    parsed_json,
)
from destination_ingress.targets.convex.encode.seen import Seen
from destination_ingress.targets.convex.plan import values
from destination_ingress.targets.convex.plan.field import FieldPlan
from destination_ingress.targets.convex.plan.table import TablePlan

_SURROGATE = re.compile("[\ud800-\udfff]")
_AS_DIGITS = "a number with more digits than a float64 holds is stored as a string of them"
# What the steps of all streams may take. An object that is keyed by ids has no end of names.
_ROOM_BYTES = 20 * 2**20
_STEP_BYTES, _CONTENTS_BYTES = 200, 2500


class Room:
    def __init__(self) -> None:
        self.free = _ROOM_BYTES


class StreamSteps:
    """The steps of one stream, and what they share."""

    def __init__(self, plan: TablePlan, report: Report, room: Room) -> None:
        self.plan = plan
        self.report = report
        self.room = room
        self.seen = Seen(plan)
        self.misspelt_rules = leaks.MisspeltRules(plan.stream)
        self.changes: list[tuple[Step, str]] = []  # Until it is known that they are not redone.
        self.start_afresh()

    def start_afresh(self) -> None:
        """Nothing is lost, since the plan has the names that were given."""
        self.root = Step(self, None, "", "")

    def tell(self, step: "Step", how: str, count: int = 1) -> None:
        self.report.changed(self.plan.stream, step.path, how, count)


class Step:
    """For a whole record, for one field of an object, or for the elements of an array."""

    __slots__ = (
        *("_contents", "conversions", "drops_null", "in_key", "in_text", "name", "parent"),
        *("stored_name", "stream"),
    )

    def __init__(
        self, stream: StreamSteps, parent: "Step | None", name: str | None, stored_name: str | None
    ) -> None:
        self.stream = stream
        self.parent = parent
        self.name = name  # None for elements.
        self.stored_name = stored_name  # None if it is left out.
        self.conversions: Conversions = NO_CONVERSIONS
        self.drops_null = False
        self.in_key: bool = parent is not None and parent.in_key
        self.in_text: bool = parent is not None and parent.contents.plan.holds_text
        self._contents: Contents | None = None

    @property
    def path(self) -> FieldPath:
        return (*self.parent.path, ITEMS if self.name is None else self.name) if self.parent else ()

    @property
    def contents(self) -> "Contents":
        if self._contents is None:
            if self.parent:
                above = self.parent.contents.plan
                plan = above.items if self.name is None else above.child(self.name)
            else:
                plan = self.stream.plan.root.without_caches()
            self._contents = Contents(self, plan)
        return self._contents

    def follow(self, plan: FieldPlan) -> None:
        self.in_key = plan.in_key
        self.conversions = conversions_of(plan)
        convert = self.conversions.get(str)
        if plan.hides_something and not plan.is_hashed:
            self.conversions = {**self.conversions, str: partial(_unless_an_object, convert)}

    def stored(self, value: Any) -> Any:
        """Raises `Refused`."""
        kind = type(value)
        if (convert := self.conversions.get(kind)) is None:
            return self.fitted(value)
        if kind is dict or kind is list:
            value = self.contents.in_text(value)
        value = convert(self, value)
        return self.fitted(value) if type(value) is str and not value.isascii() else value

    def fitted(self, value: Any) -> Any:
        """A value that is not converted, as Convex can hold it."""
        kind = type(value)
        if kind is dict or kind is list:
            if self.in_text:
                return self.contents.in_text(value)
            return self.contents.object(value) if kind is dict else self.contents.array(value)
        if self.in_text:
            return value
        if kind is str:
            if value.isascii() or not _SURROGATE.search(value):
                return value
            self.lost("half of a surrogate pair", "is stored as U+FFFD")
            return _SURROGATE.sub("\ufffd", value)
        if kind is Raw:
            return value if numbers.is_exact(text := str(value, "ascii")) else self._inexact(text)
        if kind is IntegerText or (kind is int and abs(value) > MAX_EXACT_INTEGER):
            self.changed(_AS_DIGITS)
            return str(value)
        return value

    def changed(self, how: str) -> None:
        self.stream.changes.append((self, how))

    def lost(self, what: str, fate: str) -> None:
        """In a key such a change is refused: it could merge two rows, and so lose a record."""
        if self.in_key:
            way_out = "json" if "surrogate" in what else "string"
            message = (
                f"its key field {field_label(self.path)} holds {what}, which Convex cannot keep; "
                f'"as": "{way_out}" would keep it'
            )
            raise Refused(Cause("inexact_key", message))
        self.changed(f"{what} {fate}")

    def warn(self, text: str) -> None:
        stream = self.stream
        stream.report.warn_once(stream.plan.stream, f"field {field_label(self.path)} {text}")

    def _inexact(self, text: str) -> float | str | None:
        if digits := numbers.exact_digits(text):
            self.changed(_AS_DIGITS)
            return digits
        fate = "is left out like null" if self.drops_null else "is stored as null"
        if math.isnan(number := float(text)):  # A CSV source's empty cell, so null in a key too.
            self.changed(f"NaN {fate}")
        elif math.isinf(number):
            self.lost("a number that is infinite as a float64", fate)
        else:
            self.lost("a decimal with more digits than a float64 holds", "is rounded")
            return number
        return None


class Contents:
    """The steps within the objects and arrays that one step meets."""

    def __init__(self, step: Step, plan: FieldPlan) -> None:
        self.plan = plan
        self.fields: dict[str, Step] = {}  # Those that hold whatever else an object has.
        self._step = step
        self._element: Step | None = None
        step.stream.room.free -= _CONTENTS_BYTES + _STEP_BYTES * len(plan.listed)

    @property
    def element(self) -> Step:
        if self._element is None:
            self._element = Step(self._step.stream, self._step, None, "")
            self._element.follow(self.plan.items)
        return self._element

    def steps(self, names: dict[str, Any]) -> dict[str, Step]:
        """For the fields of one object."""
        fields, plan, stream = self.fields, self.plan, self._step.stream
        if names.keys() <= fields.keys():
            return fields
        news = [name for name in names if name not in fields]
        stream.misspelt_rules.look(plan, news)
        is_simple = all(map(plan.leaves_alone, news))
        stored = {name: name for name in news} if is_simple else plan.stored_names(names)
        passing: dict[str, Step] = {}
        for name in news:
            is_settled = plan.keep_name(name, stored[name]) and stream.room.free > 0
            stream.room.free -= (_STEP_BYTES + len(name)) * is_settled
            (fields if is_settled else passing)[name] = self._new_step(name, stored[name])
        return {name: fields.get(name) or passing[name] for name in names} if passing else fields

    def object(self, data: dict[str, Any]) -> dict[str, Any]:
        self._refuse_if_too_deep()
        steps, result = self.steps(data), {}
        for name, value in data.items():
            step = steps[name]
            if step.stored_name is None:
                continue
            if (kind := type(value)) in step.conversions:
                value = step.stored(value)
            elif not (value.isascii() if kind is str else value is None or kind is bool):
                value = step.fitted(value)
            if value is not None or not step.drops_null:
                result[step.stored_name] = value
        if len(result) > values.MAX_FIELDS and not self.plan.holds_text:
            raise too_many_fields(self.plan.path, len(result))
        return result

    def array(self, items: list[Any]) -> list[Any]:
        self._refuse_if_too_deep()
        if len(items) > values.MAX_ARRAY_LENGTH and not self.plan.holds_text:
            amount = f"{len(items):,} elements"
            raise _over_limit("array_too_long", self.plan.path, amount, values.MAX_ARRAY_LENGTH)
        items[:] = map(self.element.stored, items)  # In place, so a huge record is not held twice.
        return items

    def in_text(self, value: Any) -> Any:
        """An object or an array that is about to become text. Convex's rules do not hold there."""
        if not self.plan.changes_text:
            return value
        return self.object(value) if type(value) is dict else self.array(value)

    def _new_step(self, name: str, stored: str | None) -> Step:
        plan, stream = self.plan, self._step.stream
        step = Step(stream, self._step, name, stored)
        if stored != name:
            stream.report.renamed(stream.plan.stream, step.path, stored)
        if not (plan.declared or plan.mentions(name)):
            step.drops_null = plan.drops_nulls
            return step
        field = plan.child(name)
        step.follow(field)
        step.drops_null = plan.drops_null(name, field.declared)
        # Nothing is stored of what lies within a field that is left out.
        matched = [field.rule, *(field.rules.values() if stored is None else ())]
        stream.seen.unmatched_rules -= {rule.source for rule in matched if rule}
        if (other := plan.look_alike(name)) and not plan.drops_unlisted:
            step.warn(
                f"is taken for {quoted(other)}, and what the option streams hides of that is "
                'hidden here too. If it is another field, give it an entry with only "source".'
            )
        return step

    def _refuse_if_too_deep(self) -> None:
        if len(path := self.plan.path) >= values.MAX_DEPTH and not self.plan.holds_text:
            raise _over_limit("too_deep", path[:1], "more levels of nesting", values.MAX_DEPTH)


def _unless_an_object(convert: Convert | None, step: Any, text: str) -> Any:
    """For a field with a hidden one further in, which text would carry past its rule."""
    value = convert(step, text) if convert is parsed_json else text
    if type(value) is not str:
        return value
    if leaks.holds_an_object(text):
        raise leaks.hidden_in_text(step.path)
    return convert(step, text) if convert else text


def too_many_fields(path: FieldPath, count: int) -> Refused:
    limit = values.MAX_FIELDS if path else values.MAX_TOP_FIELDS
    return _over_limit("too_many_fields", path, f"{count:,} fields", limit)


def _over_limit(reason: str, path: FieldPath, amount: str, limit: int) -> Refused:
    subject = f"field {field_label(path)}" if path else "it"
    return Refused(Cause(reason, f"{subject} has {amount}, and Convex's limit is {limit:,}"))
