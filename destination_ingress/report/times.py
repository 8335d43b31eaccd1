"""Spans of time, for people."""

_UNITS = [(2 * 86_400, 86_400, "days"), (2 * 3600, 3600, "h"), (120, 60, "min")]


def duration(seconds: float) -> str:
    for least, size, unit in _UNITS:
        if seconds >= least:
            return f"{seconds / size:.0f} {unit}"
    return f"{max(seconds, 0):.{0 if seconds >= 10 else 1}f} s"
