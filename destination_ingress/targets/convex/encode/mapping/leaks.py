"""Guards for what a rule that omits or hashes would miss, where the catalog could not tell."""

import re
from collections.abc import Callable
from itertools import product

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError, quoted
from destination_ingress.records import Cause, Refused
from destination_ingress.records.paths import field_label
from destination_ingress.targets.convex.plan.shape import Shape
from destination_ingress.targets.convex.plan.spelling import folded, is_one_slip_apart

holds_an_object = re.compile(r"""[\s\[]*\{\s*["']""").match


def refuse_json_text(shape: Shape, text: str) -> str:
    """For a place with a hidden field further in."""
    if holds_an_object(text):
        raise Refused(
            Cause(
                "hidden_in_text",
                f"field {field_label(shape.path)} holds an object as text, in which no field can "
                "be omitted or hashed; omit or hash the whole of it",
            )
        )
    return text


class Slips:
    """Stops the sync at a name that is nearly a hidden field's, while no record has had that."""

    def __init__(self, shape: Shape, stream: Stream) -> None:
        self._path = shape.path
        self._stream = stream
        self._unmet = dict(shape.hiding_names)

    def look(self, names: list[str], has_a_rule: Callable[[str], bool]) -> None:
        for name in names:
            self._unmet.pop(folded(name), None)
        for name, meant in product(names, self._unmet.values()):
            if is_one_slip_apart(name, meant) and not has_a_rule(name):
                # Not a rejection, since a rejected record would keep the value.
                raise ConfigError(
                    f"The option streams hides field {field_label((*self._path, meant))} of stream "
                    f"{self._stream.label}, but a record has {quoted(name)} in its place. Correct "
                    f"the entry. If {quoted(name)} is another field and may be stored, give it an "
                    'entry with only "source".'
                )
