"""Our share of the deployment's write budget.

Convex never refuses an import for speed. It throttles the app's own mutations instead, so the
connector gets no signal and has to pace itself.
"""

import math
import threading
import time
from collections.abc import Callable
from urllib.parse import urlsplit

from destination_ingress.targets.base import Limits
from destination_ingress.targets.convex.settings import ConvexSettings

_HOSTED_MIB_PER_SECOND = 3  # Of the 4 that the smallest hosted class has.
_BYTES_PER_ROW = 100  # An estimate of the system fields and index entries, which count too.
_SLICES_PER_SECOND = 8

# A request must stay inside one transaction, or a refusal would leave a part of it stored. That
# allows 16,000 writes, 4,096 index ranges, and 16 MiB by a measure that is at most 4.5 times the
# JSON. An append weighs 1. A keyed write reads up to two ranges, so 2,000 of them fill a request.
KEYED_WEIGHT = 4
_WEIGHT_PER_REQUEST = 8000
_BYTES_PER_REQUEST = 2 * 2**20


def write_budget(settings: ConvexSettings) -> float:
    """In bytes a second."""
    mib = settings.max_write_mib_per_second
    if mib is None:
        host = urlsplit(settings.deployment_url).hostname or ""
        mib = _HOSTED_MIB_PER_SECOND if host.rstrip(".").endswith(".convex.cloud") else 0
    return mib * 2**20 or math.inf


def request_limits(budget: float, concurrent_requests: int) -> Limits:
    """Requests small enough that no one second holds much more than the budget."""
    share = budget / _SLICES_PER_SECOND
    return Limits(
        weight_per_request=math.ceil(min(_WEIGHT_PER_REQUEST, share / _BYTES_PER_ROW)),
        bytes_per_request=math.ceil(min(_BYTES_PER_REQUEST, share)),
        concurrent_requests=concurrent_requests,
    )


class Pacer:
    def __init__(
        self,
        budget: float,
        clock: Callable[[], float] = time.monotonic,
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        self._budget = budget
        self._clock = clock
        self._sleep = sleep
        self._free_at = -math.inf
        self._lock = threading.Lock()

    def wait_to_write(self, *, body_bytes: int, rows: int) -> None:
        """Idle time earns no credit, so a pause is never followed by a burst."""
        with self._lock:
            now = self._clock()
            start = max(now, self._free_at)
            self._free_at = start + (body_bytes + rows * _BYTES_PER_ROW) / self._budget
        if start > now:
            self._sleep(start - now)
