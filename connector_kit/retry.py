"""The one retry policy: what may be tried again, how long to wait, and when to give up."""

import math
import os
import random
import time
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import Self, TypeVar

from connector_kit.errors import ConfigError, TransientError

T = TypeVar("T")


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
    ) -> None:
        super().__init__(reason)
        self.reason = reason
        self.retry = retry
        self.status = status
        self.code = code  # The service's own name for the error, if it gave one.
        self.may_still_run = may_still_run  # It could be applied after its own retry.
        self.retry_after = retry_after
        self.max_attempts = max_attempts


class RetriesExhausted(TransientError):
    def __init__(self, last: AttemptFailed, attempts: int) -> None:
        advice = "Check the URL, the network and that the service is running, then try again."
        if last.retry_after:
            advice = (
                f"It asks for a wait of {last.retry_after:.0f} s. Try again later, or allow more "
                "time with the environment variable CONNECTOR_RETRY_SECONDS."
            )
        plural = "s" * (attempts != 1)
        super().__init__(f"{last.reason}. Gave up after {attempts} attempt{plural}. {advice}")
        self.last = last
        self.status = last.status


@dataclass(frozen=True, kw_only=True)
class RetryPolicy:
    timeout_seconds: float = 60.0  # Of silence, on one attempt.
    deadline_seconds: float = 300.0  # For all the attempts of one request.
    not_ready_seconds: float = 0.0  # A longer deadline, while the answer is NOT_READY.
    first_wait_seconds: float = 0.25
    longest_wait_seconds: float = 30.0
    clock: Callable[[], float] = time.monotonic
    sleep: Callable[[float], None] = time.sleep

    @classmethod
    def from_environment(cls) -> Self:
        return cls(
            timeout_seconds=_seconds("CONNECTOR_TIMEOUT_SECONDS", cls.timeout_seconds),
            deadline_seconds=_seconds("CONNECTOR_RETRY_SECONDS", cls.deadline_seconds),
            first_wait_seconds=_seconds("CONNECTOR_BACKOFF_SECONDS", cls.first_wait_seconds),
        )

    def for_check(self) -> "RetryPolicy":
        """A person is waiting for the answer."""
        return RetryPolicy(
            timeout_seconds=min(self.timeout_seconds, 15.0),
            deadline_seconds=min(self.deadline_seconds, 5.0),
            first_wait_seconds=self.first_wait_seconds,
        )

    def run(self, attempt: Callable[[], T], on_retry: Callable[[AttemptFailed, float], None]) -> T:
        start = self.clock()
        ceiling = self.first_wait_seconds
        attempts = 0
        while True:
            try:
                return attempt()
            except AttemptFailed as failure:
                attempts += 1
                wait = max(failure.retry_after, random.uniform(ceiling / 2, ceiling))
                patience = self.deadline_seconds
                if failure.retry is Retry.NOT_READY:
                    patience = max(patience, self.not_ready_seconds)
                if attempts >= failure.max_attempts or self.clock() + wait > start + patience:
                    raise RetriesExhausted(failure, attempts) from None
                on_retry(failure, wait)
            self.sleep(wait)
            ceiling = min(ceiling * 2, self.longest_wait_seconds)


def _seconds(variable: str, default: float) -> float:
    try:
        seconds = float(os.environ.get(variable) or default)
    except ValueError:
        seconds = 0.0
    if not 0 < seconds < math.inf:
        raise ConfigError(f"The environment variable {variable} must be a number above 0.")
    return seconds
