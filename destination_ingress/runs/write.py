"""`check` and `write`, for the command line and the CDK class alike."""

from connector_kit.output import Output
from connector_kit.retry import RetryPolicy
from destination_ingress.pipeline.checkpoints import StateSink
from destination_ingress.report.summary import Summary
from destination_ingress.runs.config import Config
from destination_ingress.runs.run import Run
from destination_ingress.sources.base import Source


def check(config: Config, output: Output) -> None:
    with Run(config, output, policy=RetryPolicy.from_environment().for_check()) as run:
        run.target.check()


def write(run: Run, source: Source, state_file: str | None = None) -> Summary:
    """States are echoed to the run's output, and also merged into any `state_file`."""
    if state_file is None or run.config.dry_run:
        run.plan(source.streams)
        return run.write(source.read(), StateSink(run.output.lines))
    from destination_ingress.state.piped import echoing_and_saving

    with echoing_and_saving(state_file, source.streams, run.output) as save:
        run.plan(source.streams)
        return run.write(source.read(), StateSink(save))
