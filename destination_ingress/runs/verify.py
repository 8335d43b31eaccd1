"""Whether the target holds what the source sent: the command `verify`, and the flag --verify."""

import threading
from collections.abc import Collection, Iterator
from contextlib import closing

from connector_kit.catalog import Stream
from connector_kit.errors import ConnectorError, quoted
from destination_ingress.runs.run import Run
from destination_ingress.sources.base import Block, End, Outcome, Reading, Source
from destination_ingress.targets.base import Verifier

_NOT_VERIFIED = "The records are stored, but not verified."


def verify(run: Run, source: Source) -> None:
    """Writes nothing. Raises if a table differs."""
    verifier = run.target.verifier(source.streams)
    with run.output.working_on("Reading"):
        for block in _blocks(source.read(), source.streams):
            verifier.add(block.records)
    compare(run, verifier, increments=None)


def verifier_for(run: Run) -> Verifier | None:
    """For --verify: give it to `Run.write`, and then to `compare`. None in a dry run."""
    verifier = run.target.verifier(list(run.report.tallies))
    if run.config.dry_run:
        run.output.info("A dry run stores nothing, so --verify is skipped.")
        return None
    return verifier


def compare(run: Run, verifier: Verifier, increments: Collection[Stream] | None) -> None:
    """`increments` are the streams whose tables rightly hold more than the input brought.

    None means that nobody knows whether the source was given a state.
    """
    run.output.if_stopped = run.output.if_stopped if increments is None else _NOT_VERIFIED
    output, differing, others = run.output, [], 0
    with output.working_on("Comparing"):
        findings = verifier.findings()
    for finding in findings:
        stream = finding.stream
        for line in finding.lines():
            output.info(line)
        is_increment = bool(finding.other_rows) and stream in (increments or ())
        may_be_one = stream.sync_mode == "incremental" and not stream.replaces_rows
        may_be_one &= bool(finding.other_rows) and increments is None
        if is_increment:
            output.info(
                "  The input was only an increment, so the table's other rows are no difference."
            )
        elif may_be_one:
            output.warn(
                f"Stream {stream.label} is incremental. If the source was given a state, this "
                "input was only an increment, and older rows count as extra. Read it with no "
                "--state to compare the whole table."
            )
        if finding.differences > finding.other_rows * is_increment:
            differing.append(quoted(finding.table))
        others += finding.other_rows + finding.keyless
        run.verification[stream.full_name] = finding.as_json(
            is_increment=is_increment or may_be_one
        )
    if differing:
        raise ConnectorError(
            f"Convex does not hold what the source holds, in {', '.join(differing)}. An overwrite "
            "or a refresh makes a table equal to its source."
        )
    if others:
        output.info(f"Convex holds what the source sent, and {others} other row(s) beside it.")
    else:
        output.info("Verified: Convex holds what the source sent.")


def _blocks(reading: Reading, streams: list[Stream]) -> Iterator[Block]:
    news = threading.Event()
    reading.open(news.set)
    with closing(reading):
        while not isinstance(piece := reading.take(), End):
            if piece is None:
                news.wait()
                news.clear()
            else:
                yield piece
    if piece.error is not None:
        raise piece.error
    if any(piece.outcome_of(stream.id) is Outcome.FAILED for stream in streams):
        raise ConnectorError(
            "The source failed or stopped early, so nothing was compared. Mend it and try again."
        )
