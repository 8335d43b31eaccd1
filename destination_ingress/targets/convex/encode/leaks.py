"""Guards for what a rule that omits or hashes would miss, where the catalog could not tell."""

import re
from collections.abc import Collection
from itertools import product

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError, quoted
from destination_ingress.records import Cause, Refused
from destination_ingress.records.paths import FieldPath, field_label
from destination_ingress.targets.convex.plan.field import FieldPlan
from destination_ingress.targets.convex.plan.spelling import folded, is_one_slip_apart

# Anywhere in the text, since the object may be an array's last element, or be encoded twice.
holds_an_object = re.compile(r"""\{(?:\s|\\+[nrt])*(?:\\*["']|\w+ ?[:=])""").search


def hidden_in_text(path: FieldPath) -> Refused:
    return Refused(
        Cause(
            "hidden_in_text",
            f"field {field_label(path)} holds an object as text, in which no field can be omitted "
            "or hashed; omit or hash the whole of it",
        )
    )


class MisspeltRules:
    """Stops the sync at a name that is nearly a hidden field's, while no record has had that."""

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        self._unmet: dict[FieldPath, dict[str, str]] = {}

    def look(self, parent: FieldPlan, names: Collection[str]) -> None:
        if not parent.hides_something or parent.listed or parent.is_hashed:
            return
        unmet = self._unmet.setdefault(parent.path, dict(parent.hiding_names))
        for name in names:
            unmet.pop(folded(name), None)
        for name, meant in product(names, unmet.values()):
            if is_one_slip_apart(name, meant) and not parent.mentions(name):
                # Not a rejection, since a rejected record would keep the value.
                raise ConfigError(
                    f"The option streams hides field {field_label((*parent.path, meant))} of "
                    f"stream {self._stream.label}, but a record has {quoted(name)} in its place. "
                    f"Correct the entry. If {quoted(name)} is another field and may be stored, "
                    'give it an entry with only "source".'
                )
