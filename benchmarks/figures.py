"""What a module of loads gives the runner, and the row that is printed for each result."""

import json
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.measure import Run

MEMORY_GOAL_MEGABYTES = 250
TABLE_HEAD = (
    "| Load | Name | Records | Seconds | CPU seconds | Peak MB | Figures and goals | |\n"
    + "|---" * 8
    + "|"
)


@dataclass(frozen=True)
class Trial:
    """The setting of one run of one load."""

    folder: Path  # Empty, and removed afterwards.
    scale: float = 1.0
    published_source: str | None = None  # The script of airbyte-source-convex.
    dlt: str | None = None  # The interpreter of an environment that has dlt.
    release: Path | None = None  # A folder with the code of the last release.

    @property
    def released(self) -> tuple[str, ...] | None:
        """The command of the last release's destination."""
        return (sys.executable, str(self.release / "main.py")) if self.release else None

    def scaled(self, count: int) -> int:
        return max(1, round(count * self.scale))

    def flags(self, **contents: Any) -> list[str]:
        """Write each as a JSON file, and give flags such as `--config FILE` for them."""
        arguments = []
        for name, content in contents.items():
            (path := self.folder / f"{name}.json").write_text(json.dumps(content))
            arguments += [f"--{name}", str(path)]
        return arguments


@dataclass(frozen=True)
class Figure:
    label: str  # It follows the value, as in "85% of its limit".
    value: float
    unit: str = "×"
    at_least: float | None = None
    at_most: float | None = None

    @property
    def is_met(self) -> bool:
        is_too_low = self.at_least is not None and self.value < self.at_least
        return not is_too_low and (self.at_most is None or self.value <= self.at_most)

    def __str__(self) -> str:
        bounds = (("≥", self.at_least), ("≤", self.at_most))
        goals = [f" (goal {sign} {x:g}{self.unit})" for sign, x in bounds if x is not None]
        digits = 2 if self.value < 10 else 1 if self.value < 100 else 0
        text = f"{self.value:,.{digits}f}{self.unit} {self.label}{''.join(goals)}"
        return text if self.is_met else f"**{text}**"


def beside_the_release(run: Run, released: Run, at_least: float | None = None) -> Figure:
    label = f"the release's {released.seconds:.1f} s, {released.cpu_seconds:.1f} of CPU"
    return Figure(f"as fast as {label}", released.seconds / run.seconds, at_least=at_least)


@dataclass(frozen=True)
class Result:
    run: Run
    records: int
    figures: Sequence[Figure] = ()

    @property
    def is_met(self) -> bool:
        is_small = self.run.peak_megabytes < MEMORY_GOAL_MEGABYTES
        return is_small and all(figure.is_met for figure in self.figures)


@dataclass(frozen=True)
class Benchmark:
    name: str
    title: str
    run: Callable[[Trial], Result]


def table_row(benchmark: Benchmark, result: Result) -> str:
    run = result.run
    return (
        f"| {benchmark.title} | `{benchmark.name}` | {result.records:,} | {run.seconds:.1f} "
        f"| {run.cpu_seconds:.1f} | {run.peak_megabytes:.0f} "
        f"| {'; '.join(map(str, result.figures))} | {'met' if result.is_met else 'MISSED'} |"
    )


def failed_row(benchmark: Benchmark) -> str:
    return f"| {benchmark.title} | `{benchmark.name}` {'| ' * 6}FAILED |"
