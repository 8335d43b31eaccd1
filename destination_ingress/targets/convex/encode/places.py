"""A place in a stream's records, and the stored names of the fields that an object has there."""

from collections.abc import Iterable
from dataclasses import dataclass

from destination_ingress.records import Cause, Refused
from destination_ingress.records.paths import ITEMS, FieldPath, field_label
from destination_ingress.targets.convex.plan.fields import UNLISTED, Fields, is_plain
from destination_ingress.targets.convex.plan.table import TablePlan

StoredNames = dict[str, str | None]  # None means that the field is left out.


@dataclass(eq=False, slots=True)
class Place:
    plan: TablePlan
    fields: Fields
    path: FieldPath = ()

    def field(self, name: str) -> "Place":
        return Place(self.plan, self.fields.children.get(name, UNLISTED), (*self.path, name))

    def element(self) -> "Place":
        return Place(self.plan, self.fields.items or UNLISTED, (*self.path, ITEMS))

    def stored_names(self, names: Iterable[str]) -> StoredNames:
        """Of those of one object's fields that are renamed, or may be in the way of one that is."""
        key_names = self.fields.renamed_key_names
        special = [name for name in names if not is_plain(name) or name in key_names]
        if not special:
            return {}
        stored = self.fields.stored_names(set(special))
        return {name: stored[name] for name in sorted(special)}

    def is_in_key(self) -> bool:
        return any(self.path[: len(part)] == part for part in self.plan.source_key)

    def lossy_change(self, what: str, fate: str) -> str:
        """Its notice. In a key it is refused: it could merge two rows, and so lose a record."""
        if self.is_in_key():
            field = field_label(self.path)
            message = f"its key field {field} holds {what}, which Convex cannot keep"
            raise Refused(Cause("inexact_key", message))
        return f"{what} {fate}"
