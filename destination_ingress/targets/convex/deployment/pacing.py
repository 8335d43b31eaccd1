"""The limits of one request, and our share of the deployment's write budget.

Convex never refuses an import for speed. It throttles the app's own mutations instead, so the
connector gets no signal and has to pace itself.
"""

import math
from collections import deque

from connector_kit.http import is_loopback
from destination_ingress.targets.base import Limits
from destination_ingress.targets.convex.settings import ConvexSettings

DEFAULT_BUDGET = 4 * 2**20  # Of the smallest hosted class, and of a self-hosted deployment.
_DEFAULT_MIB_PER_SECOND = 3

# A request must stay inside one transaction, or a refusal would leave a part of it stored. That
# allows 16,000 writes, 4,096 index ranges, and 16 MiB by a measure that is at most 4.5 times the
# JSON. So 8,000 appends fill a request, or 2,000 keyed writes.
_WEIGHT_PER_REQUEST = 8000
_BYTES_PER_REQUEST = 2 * 2**20


def write_budget(settings: ConvexSettings) -> float:
    """In bytes a second."""
    mib = settings.max_write_mib_per_second
    if mib is None:  # A deployment on this machine is one for development.
        mib = 0 if is_loopback(settings.deployment_url) else _DEFAULT_MIB_PER_SECOND
    return mib * 2**20 or math.inf


def transaction_limits(concurrent_requests: int) -> Limits:
    return Limits(
        weight_per_request=_WEIGHT_PER_REQUEST,
        bytes_per_request=_BYTES_PER_REQUEST,
        concurrent_requests=concurrent_requests,
    )


class Pacer:
    def __init__(self, budget: float) -> None:
        self._budget = budget
        self._free_at = -math.inf

    def reserve(self, cost: float, now: float) -> float:
        """Seconds to wait. Idle time earns no credit, so a pause is never followed by a burst."""
        start = max(now, self._free_at)
        self._free_at = start + cost / self._budget
        return start - now


class LastSecond:
    """What was spent in the sliding second by which Convex counts."""

    def __init__(self) -> None:
        self._spent: deque[tuple[float, float]] = deque()

    def add(self, cost: float, now: float) -> float:
        self._spent.append((now, cost))
        while self._spent[0][0] <= now - 1:
            self._spent.popleft()
        return sum(cost for _, cost in self._spent)
