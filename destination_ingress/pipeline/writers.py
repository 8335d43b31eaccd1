"""The streams' writers as one: which to start, which get a payload, and which may finish."""

from collections.abc import Mapping

from connector_kit.catalog import Stream
from connector_kit.errors import ConnectorError
from destination_ingress.records import (
    Encoded,
    Record,
    Rejection,
    State,
    payloads_by_stream,
    position_of,
)
from destination_ingress.report.report import Report
from destination_ingress.sources.base import End, Outcome
from destination_ingress.targets.base import Deliver, Mode, Send


class Writers:
    def __init__(self, writers: Mapping[Stream, Mode], report: Report) -> None:
        self._writers = writers
        self._report = report
        self._replacing = [stream for stream in writers if stream.replaces_rows]
        self._unstarted = {stream.id: stream for stream in self._replacing}
        self._has_input = False

    def start(self, records: list[Record], states: list[State]) -> tuple[dict[Stream, Send], int]:
        """The steps for the streams that begin here, and the position of their first message."""
        self._has_input |= bool(records or states)
        if not self._unstarted:
            return {}, 0
        firsts = {record.stream: record.position for record in reversed(records)}
        for state in states:
            if stream := state.stream and self._unstarted.get(state.stream):
                firsts[stream] = min(state.position, firsts.get(stream, state.position))
        steps = self._start_steps(list(firsts))
        return steps, min((firsts[stream] for stream in steps), default=0)

    def route(self, encoded: Encoded) -> Encoded:
        """What is left to send now, and all the rejections, once each writer has had its own."""
        if not self._replacing:
            return encoded
        groups = payloads_by_stream(encoded.payloads).items()
        routed = [self._writers[stream].accept(payloads) for stream, payloads in groups]
        payloads = [payload for each in routed for payload in each.payloads]
        rejections = [r for each in (encoded, *routed) for r in each.rejections]
        if len(routed) > 1:
            payloads.sort(key=position_of)
        return Encoded(payloads, sorted(rejections, key=position_of))

    def note_rejections(self, rejections: list[Rejection]) -> None:
        for record, _ in rejections:
            self._writers[record.stream].note_rejected(record)

    def finish(self, end: End, deliver: Deliver) -> None:
        """Remove the old rows of the streams that the source finished. Raises if it left any."""
        outcomes = {stream: end.outcome_of(stream.id) for stream in self._replacing}
        finished = [s for s, o in outcomes.items() if o in (Outcome.WHOLE, Outcome.UNKNOWN)]
        self._warn(outcomes)
        for step in self._start_steps(finished).values():
            step()
        for stream in finished:
            with self._report.finishing(stream):
                self._writers[stream].finish(deliver)
        if unfinished := [s for s, outcome in outcomes.items() if outcome is Outcome.FAILED]:
            raise ConnectorError(" ".join(map(self._describe_unfinished, unfinished)))
        for step in filter(None, [self._writers[stream].confirm() for stream in finished]):
            step()
        if end.outcome is Outcome.FAILED:
            self._report.output.warn("The source failed or stopped early. What it sent is stored.")

    def _start_steps(self, streams: list[Stream]) -> dict[Stream, Send]:
        starting = [stream for stream in streams if self._unstarted.pop(stream.id, None)]
        return {stream: step for stream in starting if (step := self._writers[stream].start())}

    def _warn(self, outcomes: Mapping[Stream, Outcome]) -> None:
        for stream in (s for s, outcome in outcomes.items() if outcome is Outcome.UNREACHED):
            self._report.warn_once(
                stream,
                "it got no record and no state while other streams did, so the source may have "
                f"died before reaching it. {self._writers[stream].place} is untouched. If the "
                "stream really is empty, clear its data in Airbyte.",
            )
        doubtful = [self._writers[s] for s, o in outcomes.items() if o is Outcome.UNKNOWN]
        places = [writer.place for writer in doubtful if writer.removes_rows]
        if places and not self._has_input:
            fate = "would be" if self._report.dry_run else "is"
            self._report.output.warn(
                f"The input is empty, which is how Airbyte asks for a Clear, so this {fate} "
                f"emptied: {', '.join(places)}. If a source was meant to run, it failed to start."
            )

    def _describe_unfinished(self, stream: Stream) -> str:
        is_untouched = stream.id in self._unstarted or self._writers[stream].is_deferred
        fate = "its old data is untouched" if is_untouched else "it holds only what arrived"
        mode = "being refreshed" if stream.is_refreshed else "set to overwrite"
        return (
            f"The source did not finish stream {stream.label}, which is {mode}, so {fate}. Mend "
            "the source and run the sync again."
        )
