"""`write --save-state`: the state of a source that someone else hands the file to."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from connector_kit.catalog import Stream
from connector_kit.errors import ConfigError
from connector_kit.output import Output
from destination_ingress.state.in_file import StateFile
from destination_ingress.state.keeper import StateKeeper
from destination_ingress.state.owners import TableOf
from destination_ingress.state.resuming import (
    describe_tie,
    forgetting,
    is_overwritten,
    labels,
    tied_to_the_others,
)
from destination_ingress.state.saved import Saved, load_saved
from destination_ingress.state.start import Start, plan_start
from destination_ingress.state.states import States


class PipedState:
    """The source is already running, most likely from this very file. Hold the file's lock."""

    def __init__(self, file: StateFile, streams: list[Stream], output: Output) -> None:
        self._file = file
        self._streams = streams
        self._output = output
        self._saved = saved = load_saved(file)
        self.job = saved.job
        if saved.unfinished_refreshes:
            raise ConfigError(
                f"The state in {file.place} is that of a refresh of "
                f"{labels(saved.unfinished_refreshes)} that did not finish, so nothing was "
                "written. Run `sync` with it first."
            )
        _refuse_a_short_refresh(file, saved.states, streams)
        _refuse_a_short_overwrite(file, saved, streams)

    def start(self, table_of: TableOf, *, may_repeat: bool) -> Start:
        saved, streams = self._saved, self._streams
        start = plan_start(streams, saved, table_of, self._output, may_repeat=may_repeat)
        if start.outdated:
            self._file.write(replace(saved, states=start.states).text())
            raise ConfigError(
                f"The source was given a position of {labels(s.id for s in start.outdated)} that "
                "no longer holds, so nothing was written. It is now removed from the state in "
                f"{self._file.place}. Run the sync again."
            )
        return start

    @contextmanager
    def echoing_and_saving(self, table_of: TableOf) -> Iterator[Callable[[bytes], None]]:
        keeper = StateKeeper(self._file, self._saved, self._streams, table_of)

        def save(line: bytes) -> None:
            keeper.accept(line)
            self._output.lines(line)

        with keeper.saving(self._output.warn):
            yield save


def _refuse_a_short_refresh(file: StateFile, saved: States, streams: list[Stream]) -> None:
    """The position stays, as the catalog may only be left over from a refresh that is done."""
    refreshed = [stream for stream in streams if stream.is_refreshed]
    if (
        tied_to_the_others(saved, refreshed, streams)
        or forgetting(saved, refreshed, streams).shared != saved.shared
        or any(saved.has_position_of(stream.id) for stream in refreshed)
    ):
        raise ConfigError(
            f"The catalog asks to replace the rows of {labels(s.id for s in refreshed)}, but with "
            f"the state in {file.place} the source may send only the newer ones, so nothing was "
            "written. Set minimum_generation_id to 0. To refresh a stream, use `sync --refresh`."
        )


def _refuse_a_short_overwrite(file: StateFile, whole: Saved, streams: list[Stream]) -> None:
    saved, overwritten = whole.states, list(filter(is_overwritten, streams))
    if tied := tied_to_the_others(saved, overwritten, streams):
        raise ConfigError(
            f"{describe_tie(tied)} Nothing was written, since an overwrite from the state in "
            f"{file.place} could lose rows. Sync overwritten streams by themselves, with no state."
        )
    cleaned = forgetting(saved, overwritten, streams)
    removed = saved.entries.keys() - cleaned.entries.keys()
    if cleaned.shared != saved.shared or any(map(saved.has_position_of, removed)):
        file.write(replace(whole, states=cleaned).text())
        raise ConfigError(
            f"The state in {file.place} held a position for overwritten "
            f"{labels(removed or [stream.id for stream in overwritten])}, so the source may be "
            "sending only the newer rows, and nothing was written. The position is now removed. "
            "Run the sync again."
        )
