"""A state in a table of the deployment, for a machine that keeps no files.

A document holds 1 MiB, and only one request is atomic. So each save is a new set of rows, one for
each part of the text, and counts once all of them are there. Older saves are deleted after that.
No row is ever changed, so neither a crash, a late request nor a second run can spoil a save.
"""

import uuid
from collections import defaultdict

import msgspec

from connector_kit.errors import ConfigError, TransientError, quoted
from connector_kit.own_tables import STATE_TABLE
from destination_ingress.state.store import Store
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.own_tables.base import OwnTable

_PART_CHARACTERS = 200_000  # At four bytes each, a part still fits a document.
_LONGEST_NAME = 200
_PAUSE_SECONDS = 5.0
_BYTES_PER_SECOND = 2**17  # A small share of the write budget, which the records need.


class _Row(msgspec.Struct):
    name: str
    save_id: str
    part: float
    # Release 0.2.0 could leave a row with just its key, so the rest is optional.
    sequence: float = 0  # One more than that of the save that this one follows.
    parts: float = 0
    text: str = ""


class StateInConvex(Store):
    def __init__(self, name: str, deployment: Deployment) -> None:
        self._name = name.strip()
        if not (0 < len(self._name) <= _LONGEST_NAME and self._name.isprintable()):
            raise ConfigError(
                f"--state-in-convex needs a name of 1 to {_LONGEST_NAME} printable characters, "
                "such as the source's."
            )
        self.name = self.place = f'the table "{STATE_TABLE}", under {quoted(self._name)}'
        self._table = OwnTable(deployment, STATE_TABLE, ("name", "save_id", "part"))
        self._rows: list[_Row] = []  # Those that the next save makes needless.
        self._sequence = 0.0

    def read(self) -> str:
        try:
            self._rows = msgspec.convert(list(self._table.read(name=self._name)), list[_Row])
        except msgspec.ValidationError:
            raise self._damaged() from None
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
        sequence = self._sequence
        self.read()
        if self._sequence != sequence:  # It was first read before this run had the lock.
            raise TransientError(
                f"Another run saved the state in {self.place}, while this one was starting, so "
                "nothing was written. Run the sync again."
            )
        self._table.add_index()
        if not self._sequence:
            self.write("[]\n")

    def write(self, text: str) -> None:
        save_id, sequence = uuid.uuid4().hex, self._sequence + 1
        parts = [text[at : at + _PART_CHARACTERS] for at in range(0, len(text), _PART_CHARACTERS)]
        rows = [
            _Row(self._name, save_id, number, sequence, len(parts), part)
            for number, part in enumerate(parts, 1)
        ]
        # The old save goes last, so only once the new one is whole.
        self._table.write(
            map(msgspec.structs.asdict, rows), map(msgspec.structs.asdict, self._rows)
        )
        self._rows, self._sequence = rows, sequence

    def pause_after(self, text: str) -> float:
        return _PAUSE_SECONDS + len(text) / _BYTES_PER_SECOND

    def _damaged(self) -> ConfigError:
        return ConfigError(
            f"The state in {self.place}, has rows that are missing or were edited. Restore them, "
            "or delete them all in the Convex dashboard to read from the start."
        )
