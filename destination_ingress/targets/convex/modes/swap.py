"""`overwrite_strategy: atomic`: spool a table to disk, and swap it in with one request."""

import re
import tempfile

from connector_kit.errors import ConfigError, ConnectorError, TransientError
from connector_kit.files import writing
from connector_kit.http import HttpError
from connector_kit.retry import AttemptFailed, RetriesExhausted, Retry
from destination_ingress.targets.base import Deliver
from destination_ingress.targets.convex.modes.sent import Sent
from destination_ingress.targets.convex.modes.spooling import Context, SpoolingWriter

_QUOTED_ID = re.compile(r'["`]([0-9a-z]{31,37})["`]')


class Swap(SpoolingWriter):
    def finish(self, deliver: Deliver) -> None:
        self._guard()
        swap_in(self.sent, self.context)

    def preview(self) -> None:
        self._guard()
        super().preview()

    def _guard(self) -> None:
        self.refuse_to_empty_it_by_mistake()
        if self.context.options.min_overwrite_percent:
            old = self.context.reader.count(self.plan.table)
            self.refuse_a_short_table(self.sent.row_count(), old)


def swap_in(sent: Sent, context: Context) -> None:
    table, count = sent.plan.table, sent.row_count()
    if count:
        _upload(sent, count, context)
    else:
        context.client.clear([table])  # As atomic, and surer than an empty upload.
    context.report.count(sent.plan.stream, stored=count)
    context.report.output.info(f'Swapped in table "{table}".')


def _upload(sent: Sent, count: int, context: Context) -> None:
    stream, table = sent.plan.stream, sent.plan.table

    def on_retry(failure: AttemptFailed) -> None:
        context.report.retried([stream])
        if failure.retry is Retry.UNKNOWN_OUTCOME:
            context.report.warn_once(
                stream,
                "an upload got no clear answer and is sent again. Convex may still swap the "
                "first one in later, over anything written to the table in between.",
            )

    with writing(f'the new rows of table "{table}"'), tempfile.TemporaryFile() as file:
        for payloads in sent.payloads(f"SELECT id FROM ({sent.rows})" if sent.plan.key else None):
            file.writelines([b"%b\n" % payload.body for payload in payloads])
        file.flush()
        try:
            written = context.client.replace_table(table, file, on_retry)
        except HttpError as error:
            raise ConfigError(
                f'Convex refused the new contents of table "{table}" ({error.reply.summary}), and '
                f"the old rows are untouched. {_where_to_look(sent, error.reply.message)}"
            ) from None
        except RetriesExhausted as error:
            raise TransientError(
                f'{error.message} Table "{table}" holds either its old rows or the new '
                "ones, and Convex may still swap them in later. An import must fit in 300 s; "
                'for a larger table set overwrite_strategy to "merge" or "clear".'
            ) from None
    if written != count:
        raise ConnectorError(
            f'Convex did not confirm all {count} rows of table "{table}". Run the sync again.'
        )


def _where_to_look(sent: Sent, message: str) -> str:
    """We applied the schema already, but only Convex knows which table an id belongs to."""
    for quoted_id in _QUOTED_ID.findall(message):
        if position := sent.position_holding(b'"%b"' % quoted_id.encode()):
            return (
                f"The record of stream {sent.plan.stream.label} on line {position} holds an id "
                "that the app's schema.ts refuses, as v.id() does one of another table. Mend it, "
                'or choose overwrite_strategy "merge" or "clear", which can set it aside.'
            )
    return (
        "Its own words can quote records, so they are left out: see the import in the Convex "
        'dashboard, or set overwrite_strategy to "clear" to find the record.'
    )
