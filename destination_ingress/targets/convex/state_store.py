"""A state in a table of the deployment, for a machine that keeps no files.

A document holds 1 MiB, and only one request is atomic. So each save is a new set of rows, one for
each part of the text, and counts once all of them are there. Older saves are deleted after that.
No row is ever changed, so neither a crash, a late request nor a second run can spoil a save.
"""

import uuid
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager

import msgspec

from connector_kit.errors import ConfigError, quoted
from connector_kit.http import HttpError
from connector_kit.output import Output
from connector_kit.reading import TableReader
from connector_kit.retry import RetryPolicy
from destination_ingress.state.store import Store
from destination_ingress.targets.convex.deployment.client import ConvexClient, TableWrite
from destination_ingress.targets.convex.plan.table import STATE_TABLE
from destination_ingress.targets.convex.settings import ConvexSettings

FORMAT_VERSION = 1
_KEY = (("name",), ("save_id",), ("part",))
_PART_CHARACTERS = 200_000  # At four bytes each, a part still fits a document.
_LONGEST_NAME = 200
_PAUSE_SECONDS = 5.0
_BYTES_PER_SECOND = 2**17  # A small share of the write budget, which the records need.


class _Label(msgspec.Struct):
    """What every version of the format has."""

    name: object = None
    version: float = FORMAT_VERSION


class _Row(msgspec.Struct):
    name: str
    save_id: str
    part: float
    # Convex stores a delete that matches nothing, such as a resent one, as a row with just its key.
    version: float = FORMAT_VERSION
    sequence: float = 0  # One more than that of the save that this one follows.
    parts: float = 0
    text: str = ""


class StateInConvex(Store):
    def __init__(
        self, name: str, settings: ConvexSettings, output: Output, policy: RetryPolicy
    ) -> None:
        self._name = name.strip()
        if not (0 < len(self._name) <= _LONGEST_NAME and self._name.isprintable()):
            raise ConfigError(
                f"--state-in-convex needs a name of 1 to {_LONGEST_NAME} printable characters, "
                "such as the source's."
            )
        self.place = f'the table "{STATE_TABLE}", under {quoted(self._name)}'
        self._client = ConvexClient(settings, output, policy)
        self._reader = TableReader(self._client.http, output)
        self._rows: list[_Row] = []  # Those that the next save makes needless.
        self._sequence = 0.0

    def read(self) -> str:
        self._client.connect()
        self._rows = list(self._own_rows())
        saves: dict[tuple[float, str], list[_Row]] = defaultdict(list)
        for row in sorted(self._rows, key=lambda row: row.part):
            saves[row.sequence, row.save_id].append(row)
        if whole := [save for save, rows in saves.items() if len(rows) == rows[0].parts]:
            self._sequence = max(whole)[0]
            return "".join(row.text for row in saves[max(whole)])
        if any(row.parts for row in self._rows):  # The very first save has just one part.
            raise self._damaged()
        return ""

    def prepare(self) -> None:
        with self._explaining():
            self._client.add_indexes({STATE_TABLE: _KEY})
        if not self._sequence:
            self.write("[]\n")

    def write(self, text: str) -> None:
        save_id, sequence = uuid.uuid4().hex, self._sequence + 1
        parts = [text[at : at + _PART_CHARACTERS] for at in range(0, len(text), _PART_CHARACTERS)]
        rows = [
            _Row(self._name, save_id, number, FORMAT_VERSION, sequence, len(parts), part)
            for number, part in enumerate(parts, 1)
        ]
        for row in rows[:-1]:
            self._send([row])
        # Convex applies a request in order, so the old save goes only once the new one is whole.
        self._send([rows[-1], *map(_deletion, self._rows)])
        self._rows, self._sequence = rows, sequence

    def pause_after(self, text: str) -> float:
        return _PAUSE_SECONDS + len(text) / _BYTES_PER_SECOND

    def _own_rows(self) -> Iterator[_Row]:
        for row in self._reader.small_table(STATE_TABLE):
            try:
                label = msgspec.json.decode(row, type=_Label)
                if label.name != self._name:
                    continue
                if label.version > FORMAT_VERSION:
                    raise ConfigError(
                        f"The state in {self.place}, was saved by a newer destination-ingress "
                        f"(format {label.version:g}). Upgrade this one."
                    )
                yield msgspec.json.decode(row, type=_Row)
            except msgspec.ValidationError:
                raise self._damaged() from None

    def _send(self, rows: list[object]) -> None:
        documents = [msgspec.json.encode(row) for row in rows]
        with self._explaining():
            self._client.write(self._client.build_write([TableWrite(STATE_TABLE, _KEY, documents)]))

    def _damaged(self) -> ConfigError:
        return ConfigError(
            f"The state in {self.place}, has rows that are missing or were edited. Restore them, "
            "or delete them all in the Convex dashboard to read from the start."
        )

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except HttpError as error:
            raise ConfigError(
                f'Convex refused to keep the state in table "{STATE_TABLE}" '
                f"({error.reply.summary}). If schema.ts declares that table, remove it there."
            ) from None


def _deletion(row: _Row) -> dict[str, object]:
    return {"name": row.name, "save_id": row.save_id, "part": row.part, "_ab_cdc_deleted_at": True}
