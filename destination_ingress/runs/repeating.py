"""`sync --every`: one round after another, so that none overlaps the next."""

import time
from collections.abc import Callable
from typing import NoReturn

_LONGEST_BACK_OFF_SECONDS = 900.0


def repeat(
    succeeds: Callable[[], bool],
    interval: float,
    wait: Callable[[float], None],
    clock: Callable[[], float] = time.monotonic,
) -> NoReturn:
    """Rounds start `interval` seconds apart. After a failure the pause doubles, up to a limit."""
    back_off = interval
    while True:
        start = clock()
        if succeeds():
            back_off = interval
            wait(max(0.0, start + interval - clock()))
        else:
            back_off = max(interval, min(2 * back_off, _LONGEST_BACK_OFF_SECONDS))
            wait(back_off)
