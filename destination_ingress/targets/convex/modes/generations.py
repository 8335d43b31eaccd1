"""Which refresh each table last finished, kept in the deployment.

The platform retries a job under the same generation, in a new container, from the last state that
it saved. If the refresh had finished by then, the retry brings only the rest, or nothing, and must
not replace the table with that.
"""

from functools import cached_property
from typing import Any

import msgspec

from connector_kit.errors import ConfigError
from connector_kit.http import HttpError
from connector_kit.reading import TableReader
from destination_ingress.targets.base import Send
from destination_ingress.targets.convex.deployment.client import ConvexClient, TableWrite
from destination_ingress.targets.convex.plan.table import GENERATIONS_TABLE, TablePlan

FORMAT_VERSION = 1
_KEY = (("table",),)
_ROWS_PER_REQUEST = 2000  # What fits one transaction.


class Generations:
    def __init__(self, client: ConvexClient, reader: TableReader) -> None:
        self._client = client
        self._reader = reader
        self._due: list[bytes] = []

    def is_finished(self, plan: TablePlan) -> bool:
        """Whether this very job has already refreshed the table."""
        row = self._rows.get(plan.table, {})
        return all(row.get(name) == value for name, value in _job(plan).items())

    def schedule(self, plan: TablePlan) -> Send:
        """The refresh is on record once the returned call is back. Several share a request."""
        row = {"version": FORMAT_VERSION, "table": plan.table}
        self._due.append(msgspec.json.encode(row | _job(plan)))
        return self._write_what_is_due

    @cached_property
    def _rows(self) -> dict[str, dict[str, Any]]:
        rows = list(map(msgspec.json.decode, self._reader.small_table(GENERATIONS_TABLE)))
        if any(row.get("version") != FORMAT_VERSION for row in rows):
            raise ConfigError(
                f'Table "{GENERATIONS_TABLE}" has a row that this release did not write. Upgrade '
                "the connector, or delete that row while no refresh is running."
            )
        return {row["table"]: row for row in rows}

    def _write_what_is_due(self) -> None:
        if not self._due:
            return
        due, self._due = self._due, []
        try:
            self._client.add_indexes({GENERATIONS_TABLE: _KEY})
            for start in range(0, len(due), _ROWS_PER_REQUEST):
                rows = TableWrite(GENERATIONS_TABLE, _KEY, due[start : start + _ROWS_PER_REQUEST])
                self._client.write(self._client.build_write([rows]))
        except HttpError as error:
            raise ConfigError(
                f'Convex refused to note the refresh in table "{GENERATIONS_TABLE}" '
                f"({error.reply.summary}). If schema.ts declares that table, remove it there."
            ) from None


def _job(plan: TablePlan) -> dict[str, int | None]:
    """A generation alone is not enough, since a new connection counts from 0 again."""
    return {"generation_id": plan.stream.generation_id, "sync_id": plan.stream.sync_id}
