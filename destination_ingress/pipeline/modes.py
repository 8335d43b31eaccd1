"""The streams' modes as one: which gets a payload, and which may finish."""

from collections.abc import Mapping

from connector_kit.catalog import Stream
from connector_kit.errors import ConnectorError
from destination_ingress.records import Encoded, Rejection, payloads_by_stream, position_of
from destination_ingress.report.report import Report
from destination_ingress.sources.base import End, Outcome
from destination_ingress.targets.base import Deliver, Mode


class Modes:
    def __init__(self, modes: Mapping[Stream, Mode], report: Report) -> None:
        self._modes = modes
        self._report = report
        self._are_plain = all(type(mode) is Mode for mode in modes.values())

    def route(self, encoded: Encoded) -> Encoded:
        """What is left to send now, and all the rejections, once each mode has had its own."""
        if self._are_plain:
            return encoded
        groups = payloads_by_stream(encoded.payloads).items()
        routed = [self._modes[stream].accept(payloads) for stream, payloads in groups]
        payloads = [payload for each in routed for payload in each.payloads]
        rejections = [r for each in (encoded, *routed) for r in each.rejections]
        if len(routed) > 1:
            payloads.sort(key=position_of)
        return Encoded(payloads, sorted(rejections, key=position_of))

    def note_rejections(self, rejections: list[Rejection]) -> None:
        for record, _ in rejections:
            self._modes[record.stream].note_rejected(record)

    def finish(self, end: End, deliver: Deliver) -> None:
        """Old rows go only where the source finished the stream. Raises if it left any."""
        unfinished, due = [], {}
        for stream, mode in self._modes.items():
            outcome = end.outcome_of(stream.id)
            if stream.replaces_rows and outcome is Outcome.FAILED:
                unfinished.append(stream)
            elif stream.replaces_rows and outcome is Outcome.UNREACHED:
                self._report.warn_once(
                    stream,
                    "it got no record and no state while other streams did, so the source may "
                    "have died before reaching it. Its old data is untouched. If the stream really "
                    "is empty, clear its data in Airbyte.",
                )
            elif stream.replaces_rows or mode.is_deferred:
                due[stream] = outcome is Outcome.WHOLE
        for stream, is_whole in due.items() if len(due) > 1 else ():
            self._modes[stream].judge_ahead(is_whole=is_whole)
        for stream, is_whole in due.items():
            with self._report.finishing(stream):
                self._modes[stream].finish(deliver, is_whole=is_whole)
        if unfinished:
            raise ConnectorError(" ".join(map(_describe_unfinished, unfinished)))
        if end.outcome is Outcome.FAILED:
            self._report.output.warn("The source failed or stopped early. What it sent is stored.")


def _describe_unfinished(stream: Stream) -> str:
    mode = "being refreshed" if stream.is_refreshed else "set to overwrite"
    return (
        f"The source did not finish stream {stream.label}, which is {mode}, so its old data is "
        "untouched. Mend the source and run the sync again."
    )
