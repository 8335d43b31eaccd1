"""A table of the connector's own: keyed, versioned, and unknown to the app's schema."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import msgspec

from connector_kit.errors import ConfigError
from connector_kit.http import HttpError
from destination_ingress.records.cdc import DELETED_AT
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.deployment.import_api import TableWrite

Row = dict[str, Any]


class TooLargeForProxy(ConfigError):
    """A proxy in front of Convex refuses a single row."""


class OwnTable:
    """`key` names top-level fields. `version` is the newest format that this release knows."""

    def __init__(
        self, deployment: Deployment, name: str, key: tuple[str, ...], *, version: int = 1
    ) -> None:
        self.name = name
        self.key = tuple((field,) for field in key)
        self._deployment = deployment
        self._version = version

    def read(self, **where: object) -> Iterator[Row]:
        """The rows with these values. Every number is a float. Raises for a newer format."""
        for page in self._deployment.own_rows(self.name):
            for row in map(msgspec.json.decode, page):
                if any(row.get(name) != value for name, value in where.items()):
                    continue
                version = row.get("version", self._version)
                if not isinstance(version, int | float) or version > self._version:
                    raise ConfigError(
                        f'Table "{self.name}" has a row that was saved by a newer '
                        "destination-ingress. Upgrade this one."
                    )
                yield row

    def add_index(self) -> None:
        with self.explaining():
            self._deployment.api.ensure_indexes({self.name: self.key})

    def write(
        self, rows: Iterable[Row], deleted: Iterable[Row] = (), *, anew: bool = False
    ) -> None:
        """Upsert the rows, and then delete the others. Convex applies them in that order.

        A row that is written `anew` gets a new `_creationTime`.
        """
        upserts = (
            (self._deletion(row) + b"\n" if anew else b"") + self._upsert(row) for row in rows
        )
        self.add_index()
        with self.explaining():
            documents = chain(upserts, map(self._deletion, deleted))
            self._deployment.api.write_in_parts(self.name, self.key, documents)

    def changes(self, rows: Iterable[Row], deleted: Iterable[Row] = ()) -> TableWrite:
        """As `write`, for a request that the caller puts together."""
        return TableWrite(
            self.name, self.key, [*map(self._upsert, rows), *map(self._deletion, deleted)]
        )

    def by_first_key(self, rows: Iterable[Row]) -> TableWrite:
        """Upserts that fail their whole request if two rows share the first part of the key."""
        return self.changes(rows)._replace(key=self.key[:1])

    def _upsert(self, row: Row) -> bytes:
        return msgspec.json.encode({"version": self._version, **row})

    def _deletion(self, row: Row) -> bytes:
        """Convex stores a delete that finds no row, so an upsert goes first to make sure of one."""
        key = {name: row[name] for (name,) in self.key}
        return b"\n".join(map(msgspec.json.encode, [key, key | {DELETED_AT: True}]))

    @contextmanager
    def explaining(self) -> Iterator[None]:
        try:
            yield
        except HttpError as error:
            if error.reply.status == 413:
                raise TooLargeForProxy(
                    f'A proxy in front of Convex refuses even one row of table "{self.name}" as '
                    "too large (HTTP 413). Raise its limit on the size of a request."
                ) from None
            raise ConfigError(
                f'Convex refused a write to the connector\'s own table "{self.name}" '
                f"({error.reply.summary}). If schema.ts declares that table, remove it there."
            ) from None
