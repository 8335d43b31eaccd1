"""An upload: all of a table's new rows in one import, which Convex swaps in with one commit."""

import json
import os
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import IO

from connector_kit.convex import classify, not_convex
from connector_kit.errors import ConfigError, ConnectorError, TransientError
from connector_kit.files import writing
from connector_kit.http import HttpError, Reply
from connector_kit.reading.queries import ImportState
from connector_kit.retry import AttemptFailed, RetriesExhausted, Retry
from destination_ingress.records import Json, Payload
from destination_ingress.report.report import Report
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.encode.documents import as_stored, canonical
from destination_ingress.targets.convex.plan.table import TablePlan
from destination_ingress.targets.convex.session import Session

_PART_BYTES = 5 * 2**20  # The least that hosted storage takes.
_MOST_PARTS = 9999
_FIRST_POLL_SECONDS = 0.01
_LONGEST_POLL_SECONDS = 2.0
_QUOTED_ID = re.compile(r'["`]([0-9a-z]{31,37})["`]')
# Gives a table's payloads, in lists of a bounded size, as often as it is called.
Payloads = Callable[[], Iterable[list[Payload]]]


class _PartInDoubt(Exception):
    """Carries a failure past the retries of one request, to those of the whole upload."""


class UploadChannel:
    def __init__(self, deployment: Deployment, session: Session, report: Report) -> None:
        self._deployment = deployment
        self._session = session
        self._api = deployment.api
        self._report = report

    def clear(self, table: str) -> None:
        self._session.before_replacing(table)
        self._api.clear([table])

    def replace(self, plan: TablePlan, payloads: Payloads) -> int:
        """Returns the table's new row count."""
        with writing(f'the new rows of table "{plan.table}"'), tempfile.TemporaryFile() as file:
            count = _write_file(plan, payloads, file)
            file.flush()
            if not count:
                self.clear(plan.table)  # As atomic, and surer than an empty upload.
                return 0
            try:
                if self._deployment.reader.can_follow_imports:
                    attempt = partial(self._import_in_parts, plan, file, count)
                    written = self._api.policy.run(attempt, partial(self._announce_retry, plan))
                else:
                    written = self._import_at_once(plan, file)
            except HttpError as error:
                raise ConfigError(
                    f'Convex refused the new contents of table "{plan.table}" '
                    f"({error.reply.summary}), and the old rows are untouched. "
                    f"{_where_to_look(payloads, error.reply.message)}"
                ) from None
            except RetriesExhausted as error:
                raise TransientError(
                    f'{error.message} Table "{plan.table}" holds either its old rows or the new '
                    "ones."
                ) from None
        if written != count:
            raise ConnectorError(
                f'Convex did not confirm all {count} rows of table "{plan.table}". Run the sync '
                "again."
            )
        return count

    def _import_in_parts(self, plan: TablePlan, file: IO[bytes], count: int) -> object:
        """No table changes until the import is confirmed, and its id is on record before that."""
        try:
            import_id = self._upload(plan, file)
        except _PartInDoubt as doubt:
            raise doubt.args[0] from None
        self._session.before_replacing(plan.table, import_id)
        state = self._follow(import_id)
        self._session.imports.remove(import_id)
        if state.state == "completed" and (state.num_rows_written or 0) > count:
            raise AttemptFailed("A part of the upload arrived twice", Retry.SAFE, max_attempts=3)
        if state.state == "completed":
            return state.num_rows_written
        reply = Reply(
            400, json.dumps({"code": "ImportFailed", "message": state.error_message}).encode()
        )
        if (retry := classify(reply)) is Retry.NEVER:
            self._session.check_the_lock()  # The run that took it would have cancelled the import.
            raise HttpError("Convex", reply)
        raise AttemptFailed("A deploy or a new index failed the import", retry, status=400)

    def _upload(self, plan: TablePlan, file: IO[bytes]) -> str:
        post = self._api.post_to_import
        size = max(_PART_BYTES, file.seek(0, os.SEEK_END) // _MOST_PARTS + 1)
        file.seek(0)
        token = post("import/start_upload").fields.get("uploadToken")
        parts: list[object] = []
        while part := file.read(size):
            where = {"uploadToken": token, "partNumber": str(len(parts) + 1)}
            reply = post("import/upload_part", part, params=where, on_retry=_start_again_if_unsure)
            parts.append(json.loads(reply.body or b"null"))
        what = _arguments(plan)
        reply = post(
            "import/finish_upload", {"import": what, "uploadToken": token, "partTokens": parts}
        )
        if not isinstance(import_id := reply.fields.get("importId"), str):
            raise not_convex(self._api.http.host, reply)
        return import_id

    def _follow(self, import_id: str) -> ImportState:
        """Convex ignores a confirmation until it has read the file, so one may be sent twice."""
        policy, pause, last = self._api.policy, _FIRST_POLL_SECONDS, None
        while True:
            state = self._deployment.reader.import_state(import_id)
            if state.state in ("completed", "failed"):
                return state
            if state != last:
                last, changed_at = state, policy.clock()
            elif policy.clock() - changed_at > policy.not_ready_seconds:
                raise TransientError(
                    "Convex made no progress with the import for index_wait_minutes, so it is "
                    "cancelled. Look for other imports in the dashboard, and run the sync again."
                )
            if state.state == "waiting_for_confirmation":
                self._api.post_to_import("perform_import", {"importId": import_id})
            policy.sleep(pause)
            pause = min(pause * 1.5, _LONGEST_POLL_SECONDS)

    def _announce_retry(self, plan: TablePlan, failure: AttemptFailed, wait: float) -> None:
        self._report.retried([plan.stream])
        self._report.output.info(f"{failure.reason}. Uploading again in {wait:.1f} s.")

    def _import_at_once(self, plan: TablePlan, file: IO[bytes]) -> object:
        """For a key that cannot follow an import. Nothing can stop this one from landing late."""

        def unless_it_may_land_later(failure: AttemptFailed) -> None:
            if failure.retry is Retry.UNKNOWN_OUTCOME:
                raise TransientError(
                    f'{failure.reason}, for the new rows of table "{plan.table}". Convex may still '
                    "swap them in, so wait five minutes and run the sync again. With the "
                    "permission deployment:backups:view, a swap outlasts such a fault and has no "
                    "limit of 300 s."
                )
            self._report.retried([plan.stream])

        self._session.before_replacing(plan.table)
        return self._api.replace_table(_arguments(plan), file, unless_it_may_land_later)


def _arguments(plan: TablePlan) -> dict[str, str]:
    """Only a zip can hold an int64 or bytes, and it names its table itself."""
    if plan.needs_tagged_values:
        return {"format": "zip", "mode": "replace"}
    return {"tableName": plan.table, "format": "jsonLines", "mode": "replace"}


def _write_file(plan: TablePlan, payloads: Payloads, file: IO[bytes]) -> int:
    """Returns the number of rows."""
    pieces = ([payload.body for payload in piece] for piece in payloads())
    if not plan.needs_tagged_values:
        return _write_lines(pieces, file)
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        # This says that the rows are in the form of an export, where 7 is an int64 and 7.0 is not.
        archive.writestr(f"{plan.table}/generated_schema.jsonl", '"uniform"\n')
        with archive.open(f"{plan.table}/documents.jsonl", "w", force_zip64=True) as lines:
            return _write_lines((list(map(canonical, as_stored(p))) for p in pieces), lines)


def _write_lines(pieces: Iterable[Sequence[Json]], file: IO[bytes]) -> int:
    count = 0
    for bodies in pieces:
        file.write(b"\n".join([*bodies, b""]))
        count += len(bodies)
    return count


def _start_again_if_unsure(failure: AttemptFailed) -> None:
    """A part that is sent twice is in the file twice."""
    if failure.retry is Retry.UNKNOWN_OUTCOME:
        raise _PartInDoubt(failure)


def _where_to_look(payloads: Payloads, message: str) -> str:
    """We applied the schema already, but only Convex knows which table an id belongs to."""
    for quoted_id in _QUOTED_ID.findall(message):
        sought = b'"%b"' % quoted_id.encode()
        for record in (p.record for piece in payloads() for p in piece if sought in bytes(p.body)):
            return (
                f"The record of stream {record.stream.label} on "
                f"{record.stream.line(record.position)} holds an id "
                "that the app's schema.ts refuses, as v.id() does one of another table. Mend it, "
                'or choose overwrite_strategy "merge" or "clear", which can set it aside.'
            )
    return (
        "Its own words can quote records, so they are left out: see the import in the Convex "
        'dashboard, or set overwrite_strategy to "clear" to find the record.'
    )
