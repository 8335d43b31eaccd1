"""Imports that are uploaded in parts, confirmed, and then run without their client."""

import shutil
import tempfile
import threading
import uuid
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO

from local_convex.deployment import Deployment
from local_convex.errors import ConvexError, Unclassified
from local_convex.imports.table_import import TableImport
from local_convex.storage import ids
from local_convex.storage.running_import import failed
from local_convex.values import Document

_TABLE_NUMBER = 541  # Of Convex's `_snapshot_imports`.
_LISTED = 20


@dataclass
class _Job:
    what: TableImport
    file: Path
    state: Document = field(default_factory=lambda: {"state": "uploaded"})

    def is_over(self) -> bool:
        return self.state["state"] in ("completed", "failed")

    def fail(self, message: str) -> None:
        if not self.is_over():
            self.state = {"state": "failed", "error_message": message}


class Uploads:
    """Kept in memory and in a temporary folder, so a restart forgets them."""

    def __init__(self, deployment: Deployment) -> None:
        self._deployment = deployment
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._files: dict[str, Path] = {}
        self._jobs: dict[str, _Job] = {}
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
        import_id = ids.new_id(_TABLE_NUMBER)
        self._jobs[import_id] = _Job(what, self._file(token))
        return import_id

    def describe(self, import_id: str) -> Document | None:
        if (job := self._jobs.get(import_id)) is None:
            return None
        described = {"_id": import_id, "mode": job.what.mode, "state": job.state}
        self._parse(job)
        return described

    def latest(self) -> list[Document | None]:
        return [self.describe(import_id) for import_id in list(self._jobs)[::-1][:_LISTED]]

    def perform(self, import_id: str) -> None:
        """Does nothing unless the import waits for it, and does not say so."""
        job = self._job(import_id)
        with self._lock:
            if job.state["state"] == "waiting_for_confirmation":
                job.state = {
                    "state": "in_progress",
                    "progress_message": "Importing",
                    "checkpoint_messages": [],
                }
                threading.Thread(target=self._run, args=[job], daemon=True).start()
        self._parse(job)

    def cancel(self, import_id: str) -> None:
        job = self._job(import_id)
        with self._deployment.transaction(), self._lock:  # So that no swap is half done.
            if job.is_over():
                raise ConvexError("CannotCancelImport", f"The import has {job.state['state']}.")
            job.fail("The import was cancelled.")

    def _parse(self, job: _Job) -> None:
        """Polls stand in for time: the first look at an upload finds it unread."""
        with self._lock:
            if job.state["state"] != "uploaded":
                return
            try:
                with job.file.open("rb") as file:
                    job.what.count_rows(file)
            except ConvexError as error:
                job.fail(error.message)
                return
            job.state = {
                "state": "waiting_for_confirmation",
                "message_to_confirm": f"Import into {job.what.table}?",
                "require_manual_confirmation": job.what.mode.startswith("replace"),
            }

    def _run(self, job: _Job) -> None:
        def complete(rows: int, ts: int) -> None:
            with self._lock:
                if job.is_over():
                    raise failed("The import was cancelled.")
                job.state = {"state": "completed", "num_rows_written": rows, "timestamp": ts}

        try:
            with self._deployment.import_worker, job.file.open("rb") as file:
                if not job.is_over():
                    job.what.run(self._deployment, file, complete)
        except Exception as error:
            with self._lock:
                job.fail(error.message if isinstance(error, ConvexError) else "The import failed.")

    def _file(self, token: str) -> Path:
        if token not in self._files:
            raise Unclassified("no upload has that token")
        return self._files[token]

    def _job(self, import_id: str) -> _Job:
        if ids.table_number_of(import_id) is None:
            raise ConvexError("InvalidImport", "That is not the id of an import.")
        if import_id not in self._jobs:
            raise ConvexError("ImportNotFound", "No import has that id.", status=404)
        return self._jobs[import_id]
