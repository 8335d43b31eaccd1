"""The one retry policy: what may be tried again, how long to wait, and when to give up."""

import math
import os
import random
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Self, TypeVar

from connector_kit.errors import ConfigError, TransientError

T = TypeVar("T")

# A 500 may be permanent, and so may a host that has never answered in this run.
FEW_ATTEMPTS = 6
CHECK_THE_WAY = "Check the URL, the network and that the service is running, then try again."


class Retry(Enum):
    NEVER = auto()  # The same request would fail the same way.
    SAFE = auto()  # The service applied nothing.
    NOT_READY = auto()  # It applied nothing, and is busy with something that can take long.
    UNKNOWN_OUTCOME = auto()  # The request may have been applied.


class AttemptFailed(Exception):
    """One try of a request failed in a way that another try may mend."""

    def __init__(
        self,
        reason: str,
        retry: Retry,
        *,
        status: int | None = None,
        code: str = "",
        may_still_run: bool = False,
        retry_after: float = 0.0,
        max_attempts: float = math.inf,
        words: str = "",
        advice: str = CHECK_THE_WAY,
    ) -> None:
        super().__init__(reason)
        self.reason = reason
        self.retry = retry
        self.status = status
        self.code = code  # The service's own name for the error, if it gave one.
        self.may_still_run = may_still_run  # It could be applied after its own retry.
        self.retry_after = retry_after
        self.max_attempts = max_attempts  # That fail in this same way.
        self.words = words  # A sentence on the service's own message, safe to show.
        self.advice = advice


class RetriesExhausted(TransientError):
    def __init__(self, last: AttemptFailed, attempts: int) -> None:
        advice = last.advice
        if last.retry_after:
            advice = (
                f"It asks for a wait of {last.retry_after:.0f} s. Try again later, or allow more "
                "time with the environment variable CONNECTOR_RETRY_SECONDS."
            )
        plural = "s" * (attempts != 1)
        gave_up = f"{last.reason}. Gave up after {attempts} attempt{plural}."
        super().__init__(" ".join(filter(None, [gave_up, advice, last.words])))
        self.last = last
        self.status = last.status


@dataclass(frozen=True, kw_only=True)
class RetryPolicy:
    timeout_seconds: float = 60.0  # Of silence, on one attempt.
    deadline_seconds: float = 300.0  # For one request's attempts that fail with one `Retry`.
    not_ready_seconds: float = 0.0  # A longer deadline, while the answer is NOT_READY.
    first_wait_seconds: float = 0.25
    longest_wait_seconds: float = 30.0
    clock: Callable[[], float] = time.monotonic
    sleep: Callable[[float], None] = time.sleep

    @classmethod
    def from_environment(cls) -> Self:
        return cls(
            timeout_seconds=seconds_in("CONNECTOR_TIMEOUT_SECONDS", cls.timeout_seconds),
            deadline_seconds=seconds_in("CONNECTOR_RETRY_SECONDS", cls.deadline_seconds),
            first_wait_seconds=seconds_in("CONNECTOR_BACKOFF_SECONDS", cls.first_wait_seconds),
        )

    def for_check(self) -> "RetryPolicy":
        """A person is waiting for the answer."""
        return RetryPolicy(
            timeout_seconds=min(self.timeout_seconds, 15.0),
            deadline_seconds=min(self.deadline_seconds, 5.0),
            first_wait_seconds=self.first_wait_seconds,
        )

    def run(self, attempt: Callable[[], T], on_retry: Callable[[AttemptFailed, float], None]) -> T:
        """Each kind of failure has its own time, count and backoff, so none uses up another's."""
        seconds: defaultdict[Retry, float] = defaultdict(float)
        ceilings: defaultdict[Retry, float] = defaultdict(lambda: self.first_wait_seconds)
        attempts: Counter[tuple[Retry, int | None]] = Counter()
        while True:
            start = self.clock()
            try:
                return attempt()
            except AttemptFailed as failure:
                kind = failure.retry
                attempts[kind, failure.status] += 1
                wait = max(failure.retry_after, random.uniform(ceilings[kind] / 2, ceilings[kind]))
                seconds[kind] += self.clock() - start + wait
                too_many = attempts[kind, failure.status] >= failure.max_attempts
                if too_many or seconds[kind] > self._patience(kind):
                    raise RetriesExhausted(failure, attempts.total()) from None
                on_retry(failure, wait)
            self.sleep(wait)
            ceilings[kind] = min(ceilings[kind] * 2, self.longest_wait_seconds)

    def _patience(self, kind: Retry) -> float:
        longer = self.not_ready_seconds if kind is Retry.NOT_READY else 0.0
        return max(self.deadline_seconds, longer)


def seconds_in(variable: str, default: float) -> float:
    try:
        seconds = float(os.environ.get(variable) or default)
    except ValueError:
        seconds = 0.0
    if not 0 < seconds < math.inf:
        raise ConfigError(f"The environment variable {variable} must be a number above 0.")
    return seconds
