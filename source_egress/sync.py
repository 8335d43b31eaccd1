"""A read: each step of the schedule, written to its stream."""

from collections.abc import Mapping
from contextlib import closing

from connector_kit.bridge import Bridge, Put
from connector_kit.catalog import StreamId
from connector_kit.errors import ConfigError, ConnectorError
from connector_kit.output import Output
from connector_kit.reading.feed import ChangeFeed
from connector_kit.reading.progress import Position, Progress, Step
from source_egress import stream_errors
from source_egress.config import SourceConfig
from source_egress.latest import LatestRecords
from source_egress.schedule import Ended, Event, Schedule
from source_egress.values import PlainValues
from source_egress.writer import RecordWriter

_STEPS_AHEAD = 4


class Sync:
    """An error of one stream does not hold up the others. It fails the read at the end."""

    def __init__(
        self, feed: ChangeFeed, values: PlainValues, settings: SourceConfig, output: Output
    ) -> None:
        self._feed = feed
        self._values = values
        self._settings = settings
        self._output = output
        self._errors: dict[StreamId, stream_errors.StreamError] = {}

    def run(self, writers: list[RecordWriter], positions: Mapping[StreamId, Position]) -> None:
        by_table = {writer.stream.id: writer for writer in writers}
        latest = LatestRecords() if self._settings.latest_only else None
        tables, routes = [], self._feed.routes
        for table, writer in by_table.items():
            rows_once = writer.stream.sync_mode == "full_refresh"
            if routes.lacks(table):
                self._end(writer, stream_errors.missing(table, routes.tables))
                continue
            tables.append(Progress(table, positions.get(table), rows_once=rows_once))
            if latest and not rows_once:
                writer.hold_back_in(latest)
        self._follow(tables, by_table)
        if found := [(table, self._errors[table]) for table in by_table if table in self._errors]:
            raise ConfigError(stream_errors.summary(found))

    def _follow(self, tables: list[Progress], writers: Mapping[StreamId, RecordWriter]) -> None:
        def produce(put: Put[Event]) -> None:
            continues = self._settings.on_replaced_table == "continue"
            try:
                Schedule(self._feed, put, self._output, continues_replaced=continues).run(tables)
            except ConnectorError as error:
                put(error)

        with closing(Bridge(produce, capacity=_STEPS_AHEAD)) as events:
            for event in events:
                match event:
                    case Step(table=table, position=position):
                        if event.revisions:
                            writers[table].write(event, self._values.documents(event))
                        if position:
                            writers[table].checkpoint(position)
                    case Ended(table=table, error=error):
                        self._end(writers[table], error)
                    case Exception():
                        for writer in writers.values():
                            writer.release()  # So that the next read need not start over.
                        raise event

    def _end(self, writer: RecordWriter, error: stream_errors.StreamError | None) -> None:
        writer.release()
        if error is None:
            writer.report("COMPLETE")
        else:
            self._errors[writer.stream.id] = error
            self._output.warn(f"{error.about([writer.stream.id])} The other streams go on.")
