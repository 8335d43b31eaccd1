"""A transaction's view of the tables, hidden ones included, and of the declared schema."""

import json
from dataclasses import dataclass
from functools import cached_property

from local_convex.errors import ConvexError
from local_convex.names import is_table_name
from local_convex.storage import ids, limits
from local_convex.storage.keys import KeyPaths
from local_convex.storage.schema import Schema
from local_convex.storage.timeline import Timeline

_FIRST_TABLE_NUMBER = 10_001
_ACTIVE = "dropped_ts IS NULL AND activated_ts IS NOT NULL"


@dataclass(frozen=True)
class Tablet:
    """One life of a table. Clearing a table starts a new tablet with the same name and number."""

    id: int
    number: int
    component: str
    name: str
    key_paths: KeyPaths | None
    hidden: bool  # An import is filling it, or was when it failed.


class Tablets(Timeline):
    @cached_property
    def schema(self) -> Schema | None:
        text = self._one("SELECT declared_schema FROM deployment")
        return None if text is None else Schema(json.loads(text))

    def declare_schema(self, schema: Schema | None) -> None:
        text = None if schema is None else json.dumps(schema.declared)
        self.db.execute("UPDATE deployment SET declared_schema = ?, schema_ts = ?", (text, self.ts))
        self.schema = schema
        for name in filter(is_table_name, schema.tables) if schema else ():
            self.ensure_tablet(name)

    def predates_schema(self, tablet: Tablet) -> bool:
        """Whether the tablet was there to get the indexes of the latest schema."""
        (ts,) = self.db.execute("SELECT schema_ts FROM deployment").fetchone()
        return self._tablet("tablet = ? AND created_ts <= ?", tablet.id, ts) is not None

    def tablets(self, *, hidden_too: bool = False) -> list[Tablet]:
        return self._tablets("dropped_ts IS NULL" if hidden_too else _ACTIVE)

    def tablets_at(self, ts: int) -> list[Tablet]:
        return self._tablets("activated_ts <= ? AND (dropped_ts IS NULL OR dropped_ts > ?)", ts, ts)

    def hidden_tablets(self, *, made_by: int = 2**63 - 1) -> list[Tablet]:
        return self._tablets(
            "dropped_ts IS NULL AND activated_ts IS NULL AND created_ts <= ?", made_by
        )

    def tablet(self, name: str, component: str = "") -> Tablet | None:
        return self._tablet(f"{_ACTIVE} AND component = ? AND name = ?", component, name)

    def tablet_again(self, tablet: Tablet) -> Tablet | None:
        """A tablet from an earlier transaction as it is now, unless it has been dropped."""
        return self._tablet("dropped_ts IS NULL AND tablet = ?", tablet.id)

    def tablet_numbered(self, number: int | None) -> Tablet | None:
        return self._tablet(f"{_ACTIVE} AND number = ?", number)

    def tablet_of_id(self, text: str) -> Tablet | None:
        return self.tablet_numbered(ids.table_number_of(text))

    def ensure_tablet(self, name: str, component: str = "") -> Tablet:
        if tablet := self.tablet(name, component):
            return tablet
        if self._one(f"SELECT count(*) FROM tablets WHERE {_ACTIVE}") >= limits.TABLES:
            raise ConvexError("TooManyTables", f"A deployment holds {limits.TABLES} tables.")
        return self._create(component, name, None, None, hidden=False)

    def create_hidden(self, name: str, number: int | None, paths: KeyPaths | None) -> Tablet:
        return self._create("", name, number, paths, hidden=True)

    def activate(self, tablet: Tablet) -> None:
        """Shows a hidden tablet to the app, in place of any other of its name."""
        if replaced := self.tablet(tablet.name, tablet.component):
            self.drop(replaced)
        self.db.execute(
            "UPDATE tablets SET activated_ts = ? WHERE tablet = ?", (self.ts, tablet.id)
        )
        self.log_system_row(str(tablet.id))

    def drop(self, tablet: Tablet) -> None:
        self.db.execute("UPDATE tablets SET dropped_ts = ? WHERE tablet = ?", (self.ts, tablet.id))
        self.log_system_row(str(tablet.id))

    def _create(
        self, component: str, name: str, number: int | None, paths: KeyPaths | None, *, hidden: bool
    ) -> Tablet:
        if number is None:
            highest = self._one("SELECT max(number) FROM tablets") or 0
            number = max(highest + 1, _FIRST_TABLE_NUMBER)
        key_paths = None if paths is None else json.dumps(paths)
        created = self.db.execute(
            "INSERT INTO tablets (number, component, name, key_paths, created_ts, activated_ts)"
            " VALUES (?, ?, ?, ?, ?, ?)",
            (number, component, name, key_paths, self.ts, None if hidden else self.ts),
        ).lastrowid
        assert created is not None
        self.log_system_row(str(created))
        return Tablet(created, number, component, name, paths, hidden)

    def _tablet(self, condition: str, *arguments: object) -> Tablet | None:
        return next(iter(self._tablets(condition, *arguments)), None)

    def _tablets(self, condition: str, *arguments: object) -> list[Tablet]:
        rows = self.db.execute(
            "SELECT tablet, number, component, name, key_paths, activated_ts FROM tablets"
            f" WHERE {condition} ORDER BY tablet",
            arguments,
        )
        return [
            Tablet(id, number, component, name, json.loads(paths or "null"), activated is None)
            for id, number, component, name, paths, activated in rows
        ]
