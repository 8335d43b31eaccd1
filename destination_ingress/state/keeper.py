"""Acknowledged states, merged into the saved one and written out beside the sync."""

import threading
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError, ConnectorError, TransientError
from connector_kit.output import explain
from destination_ingress.state.owners import Owner, TableOf
from destination_ingress.state.resuming import forgetting, ids_in_states, keeps_a_position
from destination_ingress.state.saved import Saved
from destination_ingress.state.sink import StateSink
from destination_ingress.state.states import States, parse_state
from destination_ingress.state.store import Store

_SECONDS_AFTER_A_SIGNAL = 0.8  # Of the two that we have, ending the source may take one.


class StateKeeper:
    """A thread does the writing, so a slow store holds up no record and skips to the latest."""

    def __init__(
        self, store: Store, saved: Saved, streams: list[Stream], table_of: TableOf
    ) -> None:
        self._store = store
        self._streams = streams
        self._table_of = table_of
        self._read_in_full = [stream for stream in streams if not keeps_a_position(stream)]
        self._ignored = ids_in_states(self._read_in_full, streams)
        self._refreshed = [stream for stream in streams if stream.is_refreshed]
        self._refreshed_ids = ids_in_states(self._refreshed, streams)
        self._by_name: defaultdict[str, list[Stream]] = defaultdict(list)
        for stream in filter(keeps_a_position, streams):
            self._by_name[stream.name].append(stream)
        self._states = saved.states
        self._owners = saved.owners
        self._left_behind = saved.left_behind
        self._after_the_refresh = States()  # True only once the rows are replaced.
        self._unfinished = self._unfinished_at_first = saved.unfinished_refreshes
        self._written = saved
        self._changing = threading.Lock()  # So that the states and the note are saved as a pair.
        self._writing = threading.Lock()
        self._has_news = threading.Event()
        self._is_closing = threading.Event()
        self._error: Exception | None = None

    @contextmanager
    def saving(self, warn: Callable[[str], None]) -> Iterator[StateSink]:
        """Around the sync. What was acknowledged is saved whether or not the sync fails."""
        self._store.prepare()
        self._write_latest()  # An overwrite outdates its stream's position, even if we are killed.
        writer = threading.Thread(target=self._keep_writing, daemon=True)
        writer.start()
        try:
            yield StateSink(
                self.accept,
                keeps_latest=True,
                before_replacing=self.begin_replacing,
                keeps_position_of=keeps_a_position,
            )
        except BaseException as failure:
            self._close(writer, None if isinstance(failure, Exception) else _SECONDS_AFTER_A_SIGNAL)
            if self._error and self._error is not failure:
                warn(explain(self._error).message)
            raise
        self._finish_the_refresh()
        self._close(writer)
        if self._error:
            raise self._error

    def accept(self, line: bytes) -> None:
        """Take a STATE message whose records are stored."""
        if self._error:
            raise self._error
        try:
            newer = parse_state(line.decode())
        except ValueError:
            raise ConnectorError(
                "The source sent a STATE message that is of no known type, or names no stream. "
                "Check the source."
            ) from None
        if self._is_of_no_use(newer):
            return
        is_shared = newer.kind != "STREAM"
        if self._refreshed and (is_shared or newer.entries.keys() & self._refreshed_ids):
            self._after_the_refresh = self._after_the_refresh.merged(newer)
        else:
            with self._changing:
                self._merge(newer)

    def begin_replacing(self) -> None:
        """Note the refreshes before they touch a table, so that the next run can do them again."""
        if at_risk := {stream.id for stream in self._refreshed if keeps_a_position(stream)}:
            self._unfinished |= at_risk
            self._write_latest()

    def give_up_replacing(self, untouched: Iterable[Stream]) -> None:
        """These tables are as they were, so their old positions are still true."""
        self._unfinished -= {stream.id for stream in untouched} - self._unfinished_at_first

    def _is_of_no_use(self, newer: States) -> bool:
        """Such a state must not displace the position of streams that another run syncs."""
        if newer.kind == "STREAM":
            return newer.entries.keys() <= self._ignored
        return len(self._read_in_full) == len(self._streams)

    def _merge(self, newer: States) -> None:
        """A position and its owner change together, so an old one never passes for a new one."""
        named = (stream for _, name in newer.entries for stream in self._by_name[name])
        covered = [s for s in named if newer.has_entry_of(s.id)]
        if newer.kind != "STREAM":
            covered = list(filter(keeps_a_position, self._streams))
        if newer.shared and self._states.shared:
            ours = ids_in_states(self._streams, self._streams)
            self._left_behind |= self._states.entries.keys() - newer.entries.keys() - ours
        if self._left_behind:
            self._left_behind -= ids_in_states(covered, self._streams)
        self._owners = {**self._owners, **{s.id: Owner.of(s, self._table_of(s)) for s in covered}}
        self._states = self._states.merged(newer)
        self._has_news.set()

    def _finish_the_refresh(self) -> None:
        with self._changing:
            self._states = forgetting(self._states, self._refreshed, self._streams)
            if self._after_the_refresh:
                self._merge(self._after_the_refresh)
            self._unfinished -= {stream.id for stream in self._refreshed}

    def _close(self, writer: threading.Thread, patience: float | None = None) -> None:
        self._is_closing.set()
        self._has_news.set()
        writer.join(patience)

    def _keep_writing(self) -> None:
        is_last = False
        while not is_last:
            self._has_news.wait()
            self._has_news.clear()
            is_last = self._is_closing.is_set()
            try:
                pause = self._write_latest()
            except Exception as error:
                self._error = _not_saved(error)
                return
            self._is_closing.wait(pause)

    def _write_latest(self) -> float:
        """Returns the seconds to let pass before the next write."""
        with self._writing:
            with self._changing:
                notes = self._unfinished, self._owners, self._left_behind, self._written.job
                latest = Saved(self._states, *notes)
            kept = forgetting(latest.states, self._read_in_full, self._streams)
            latest = replace(latest, states=kept)
            if latest == self._written:
                return 0
            self._store.write(text := latest.text())
            self._written = latest
        return self._store.pause_after(text)


def _not_saved(error: Exception) -> ConnectorError:
    known = explain(error)
    kind = next((k for k in (ConfigError, TransientError) if isinstance(known, k)), ConnectorError)
    return kind(
        f"The latest state was not saved, so the next run reads some rows again. {known.message}"
    )
