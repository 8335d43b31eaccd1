"""Loads that strain memory and not speed. Each has one size, whatever the scale."""

from functools import partial

from benchmarks.figures import Benchmark, Result, Trial
from benchmarks.measure import DESTINATION, measure
from benchmarks.memory_loads import MEMORY_LOADS, MemoryLoad
from benchmarks.memory_server import Services


def _run(load: MemoryLoad, trial: Trial) -> Result:
    """Fails unless the sync ends as the load says, so that giving up cannot pass for thrift."""
    records = 0
    with (feed := trial.folder / "feed.jsonl").open("wb") as file:
        for line in load.lines():
            file.write(line)
            records += line.startswith(b'{"type":"RECORD"')
    with Services(trial.folder, load) as services:
        config = {"target": {**services.target, **load.target_options}, **load.options}
        flags = trial.flags(config=config, catalog={"streams": load.streams()})
        run = measure([*DESTINATION, "write", *flags], feed=feed)
        run.expect(
            exit_code=int(bool(load.error)),
            rows=(services.rows(), load.rows),
            states=(run.counted, load.states),
            names_the_error=(load.error in run.last_output, True),
        )
    return Result(run, records)


BENCHMARKS = [Benchmark(load.name, load.title, partial(_run, load)) for load in MEMORY_LOADS]
