"""An upload: all of a table's new rows in one import, which Convex swaps in with one commit."""

import re
import tempfile
from collections.abc import Callable, Iterable

from connector_kit.errors import ConfigError, ConnectorError, TransientError
from connector_kit.files import writing
from connector_kit.http import HttpError
from connector_kit.retry import AttemptFailed, RetriesExhausted, Retry
from destination_ingress.records import Payload
from destination_ingress.report.report import Report
from destination_ingress.targets.convex.deployment.deployment import Deployment
from destination_ingress.targets.convex.plan.table import TablePlan

_QUOTED_ID = re.compile(r'["`]([0-9a-z]{31,37})["`]')
# Gives a table's payloads, in lists of a bounded size, as often as it is called.
Payloads = Callable[[], Iterable[list[Payload]]]


class UploadChannel:
    def __init__(self, deployment: Deployment, report: Report) -> None:
        self._api = deployment.api
        self._report = report

    def replace(self, plan: TablePlan, payloads: Payloads) -> int:
        """Returns the table's new row count."""
        count = 0
        with writing(f'the new rows of table "{plan.table}"'), tempfile.TemporaryFile() as file:
            for piece in payloads():
                file.writelines([b"%b\n" % payload.body for payload in piece])
                count += len(piece)
            file.flush()
            if not count:
                self._api.clear([plan.table])  # As atomic, and surer than an empty upload.
                return 0
            try:
                written = self._api.replace_table(
                    plan.table, file, lambda failure: self._note_retry(plan, failure)
                )
            except HttpError as error:
                raise ConfigError(
                    f'Convex refused the new contents of table "{plan.table}" '
                    f"({error.reply.summary}), and the old rows are untouched. "
                    f"{_where_to_look(payloads, error.reply.message)}"
                ) from None
            except RetriesExhausted as error:
                raise TransientError(
                    f'{error.message} Table "{plan.table}" holds either its old rows or the new '
                    "ones, and Convex may still swap them in later. An import must fit in 300 s; "
                    'for a larger table set overwrite_strategy to "merge" or "clear".'
                ) from None
        if written != count:
            raise ConnectorError(
                f'Convex did not confirm all {count} rows of table "{plan.table}". Run the sync '
                "again."
            )
        return count

    def _note_retry(self, plan: TablePlan, failure: AttemptFailed) -> None:
        self._report.retried([plan.stream])
        if failure.retry is Retry.UNKNOWN_OUTCOME:
            self._report.warn_once(
                plan.stream,
                "an upload got no clear answer and is sent again. Convex may still swap the "
                "first one in later, over anything written to the table in between.",
            )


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
