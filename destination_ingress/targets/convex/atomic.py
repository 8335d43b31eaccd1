"""`overwrite_strategy: atomic`: spool a table to disk, and swap it in with one request."""

import tempfile
from collections import Counter, defaultdict
from typing import IO

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError, ConnectorError, TransientError
from connector_kit.http import HttpError
from connector_kit.retry import AttemptFailed, RetriesExhausted, Retry
from destination_ingress.records import Record
from destination_ingress.report import Report
from destination_ingress.targets.convex.client import ConvexClient
from destination_ingress.targets.convex.tables import Table


class Spool:
    """Its records share one lane, so one thread uses it at a time."""

    def __init__(self, client: ConvexClient, report: Report) -> None:
        self._client = client
        self._report = report
        # Files with no name, which even a kill cannot leave behind.
        self._files: defaultdict[Stream, IO[bytes]] = defaultdict(tempfile.TemporaryFile)
        self._counts: Counter[Stream] = Counter()

    def add(self, records: list[Record]) -> None:
        try:
            for record in records:
                self._files[record.stream].write(b"%b\n" % record.body)
                self._counts[record.stream] += 1
        except OSError as error:
            raise ConfigError(
                f"Cannot spool records for the atomic overwrite: {error.strerror}. Point TMPDIR "
                'at a folder with room for the table, or set overwrite_strategy to "clear".'
            ) from None

    def swap_in(self, table: Table) -> None:
        stream = table.stream
        if not self._counts[stream] and self._report.tallies[stream].rejected:
            raise ConfigError(
                f'Every record of stream {stream.label} was rejected, so table "{table.name}" '
                "keeps its old rows. Mend the cause, which the rejected records name."
            )
        if not self._counts[stream]:
            self._client.clear([table.name])  # As atomic, and surer than an empty upload.
            return

        def on_retry(failure: AttemptFailed) -> None:
            self._report.retried([stream])
            if failure.retry is Retry.UNKNOWN_OUTCOME:
                self._report.warn_once(
                    stream,
                    "an upload got no clear answer and is sent again. Convex may still swap the "
                    "first one in later, over anything written to the table in between.",
                )

        with self._files.pop(stream) as file:
            try:
                written = self._client.replace_table(table.name, file, on_retry)
            except HttpError as error:
                raise ConfigError(
                    f'Convex refused the new contents of table "{table.name}" '
                    f"({error.reply.summary}), and the old rows are untouched. Its own words can "
                    "quote records, so they are left out: see the import in the Convex "
                    'dashboard, or set overwrite_strategy to "clear" to find the record.'
                ) from None
            except RetriesExhausted as error:
                raise TransientError(
                    f'{error.message} Table "{table.name}" holds either its old rows or the new '
                    "ones, and Convex may still swap them in later. An import must fit in 300 s; "
                    'for a larger table set overwrite_strategy to "clear".'
                ) from None
        if written != self._counts[stream]:
            raise ConnectorError(
                f'Convex did not confirm all {self._counts[stream]} rows of table "{table.name}". '
                "Run the sync again."
            )
