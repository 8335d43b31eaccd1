"""`check` and `write`, for the command line and the CDK class alike."""

import os

from connector_kit.output import Output
from connector_kit.retry import RetryPolicy
from destination_ingress.report.summary import Summary
from destination_ingress.runs.config import Config
from destination_ingress.runs.run import Run
from destination_ingress.sources.base import Source
from destination_ingress.state.rewind import Rewinder
from destination_ingress.state.sink import StateSink
from destination_ingress.targets.base import Job


def check(config: Config, output: Output) -> None:
    with Run(config, output, policy=RetryPolicy.from_environment().for_check()) as run:
        run.target.check()


def write(run: Run, source: Source, state_file: str | None = None) -> Summary:
    """States are echoed to the run's output, and also merged into any `state_file`."""
    streams, rewound = source.streams, Rewinder(source.streams, run.report).rewound
    if state_file is None or run.config.dry_run:
        run.plan(streams, _job_of_the_platform() or Job(command="write"))
        return run.write(source.read(), StateSink(run.output.lines, text_of=rewound))
    from destination_ingress.state.in_file import StateFile  # filelock is slow to import.
    from destination_ingress.state.piped import PipedState

    file = StateFile(state_file)
    with file.locked():
        state = PipedState(file, streams, run.output)
        run.plan(streams, Job(command="write", name=state.job, keeps_state=True))
        start = state.start(run.table_of, may_repeat=run.may_repeat_rows)
        with state.echoing_and_saving(run.table_of) as save:
            return run.write(
                source.read(), StateSink(save, text_of=rewound), positions=start.positions
            )


def _job_of_the_platform() -> Job | None:
    """It says neither which connection this is, nor which state it gave the source."""
    if not (job := os.environ.get("WORKER_JOB_ID")):
        return None
    attempt = os.environ.get("WORKER_JOB_ATTEMPT", "")
    return Job(
        command="write",
        name="Airbyte",
        lock=f"Airbyte's job {job}",
        keeps_state=True,
        platform_job=job,
        attempt=int(attempt) if attempt.isdecimal() else 0,
    )
