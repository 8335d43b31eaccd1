"""Imports that are uploaded in parts, confirmed, and then run without their client."""

import shutil
import tempfile
import threading
import uuid
from contextlib import suppress
from pathlib import Path
from typing import IO

from local_convex.deployment import Deployment
from local_convex.errors import ConvexError, Unclassified
from local_convex.imports.table_import import TableImport
from local_convex.storage import ids
from local_convex.storage.import_log import ImportEntry
from local_convex.values import Document

_LISTED = 20


class Uploads:
    """Kept in memory and in a temporary folder, so a restart forgets them."""

    def __init__(self, deployment: Deployment) -> None:
        self._deployment = deployment
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._files: dict[str, Path] = {}
        self._uploaded: dict[str, tuple[TableImport, Path]] = {}
        self._lock = threading.Lock()

    def start(self) -> str:
        token = str(uuid.uuid4())
        with self._lock:
            self._folder = self._folder or tempfile.TemporaryDirectory()
            self._files[token] = Path(self._folder.name, token)
        self._files[token].touch()
        return token

    def add_part(self, token: str, part: IO[bytes]) -> None:
        """As on a self-hosted server, the part's number is ignored: a repeat is there twice."""
        with self._file(token).open("ab") as file:
            shutil.copyfileobj(part, file)

    def finish(self, token: str, what: TableImport) -> str:
        file = self._file(token)
        with file.open("rb") as upload:
            entry = what.log(self._deployment, upload)
        self._uploaded[entry.id] = what, file
        return entry.id

    def describe(self, import_id: str) -> Document | None:
        if (entry := self._deployment.imports.get(import_id)) is None:
            return None
        described = entry.document()
        self._parse(entry)
        return described

    def latest(self) -> list[Document | None]:
        return list(map(self.describe, list(self._deployment.imports)[::-1][:_LISTED]))

    def perform(self, import_id: str) -> None:
        """Does nothing unless the import waits for it, and does not say so."""
        entry = self._entry(import_id)
        with self._deployment.transaction():
            if entry.state["state"] == "waiting_for_confirmation":
                entry.start()
                threading.Thread(target=self._run, args=[entry], daemon=True).start()
        self._parse(entry)

    def cancel(self, import_id: str) -> None:
        entry = self._entry(import_id)
        with self._deployment.transaction():
            if entry.is_over:
                raise ConvexError("CannotCancelImport", f"The import has {entry.state['state']}.")
            entry.fail("The import was cancelled.")

    def _parse(self, entry: ImportEntry) -> None:
        """Polls stand in for time: the first look at an upload finds it unread."""
        with self._deployment.transaction():
            if entry.state["state"] != "uploaded" or entry.id not in self._uploaded:
                return
            what, path = self._uploaded[entry.id]
            try:
                with path.open("rb") as file:
                    what.count_rows(file)
            except ConvexError as error:
                entry.fail(error.message)
                return
            entry.state = {
                "state": "waiting_for_confirmation",
                "message_to_confirm": f"Import into {entry.table}?",
                "require_manual_confirmation": what.mode.startswith("replace"),
            }

    def _run(self, entry: ImportEntry) -> None:
        what, path = self._uploaded.pop(entry.id)
        with suppress(ConvexError), path.open("rb") as file:  # The entry tells of a failure.
            what.run(self._deployment, file, entry)

    def _file(self, token: str) -> Path:
        if token not in self._files:
            raise Unclassified("no upload has that token")
        return self._files[token]

    def _entry(self, import_id: str) -> ImportEntry:
        if ids.table_number_of(import_id) is None:
            raise ConvexError("InvalidImport", "That is not the id of an import.")
        if import_id not in self._deployment.imports:
            raise ConvexError("ImportNotFound", "No import has that id.", status=404)
        return self._deployment.imports[import_id]
