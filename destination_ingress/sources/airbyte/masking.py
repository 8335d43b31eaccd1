"""Keeping a source's config out of what we pass on of its output.

No name tells a secret, and not every spec marks them all. So every value counts as one.
"""

import json
import re
from collections.abc import Iterator
from urllib.parse import quote, quote_plus, unquote

_SHORTEST = 4  # Less would shred ordinary text.
_SHORTEST_INSIDE_A_WORD = 6
_SHORTEST_NUMBER = 10**5  # Below it are ports, counts and years.
# A line of a private key, a token in a URL's query, or a field of credentials that are JSON text.
_LONG_PART = re.compile(r"[\w+/.~-]{12,}")
_PASSWORD = re.compile(r"(?<=://)[^:/@]*:(.+)@|(?:password|pwd)=([^;&\s]+)", re.IGNORECASE)


class Mask:
    def __init__(self) -> None:
        self._names: dict[str, str] = {}
        self._pattern = re.compile("(?!)")

    def add(self, config: object) -> None:
        """The values of earlier configs stay masked."""
        for name, value in _values(config):
            self._names |= {form: name for form in _forms(value) if len(form) >= _SHORTEST}
        patterns = [
            re.escape(text)
            if len(text) >= _SHORTEST_INSIDE_A_WORD
            else rf"(?<![^\W_]){re.escape(text)}(?![^\W_])"
            for text in sorted(self._names, key=len, reverse=True)
        ]
        self._pattern = re.compile("|".join(patterns) or "(?!)")

    def apply(self, text: str) -> str:
        """With the field's name, "Cannot reach ****(host)" still says what to mend."""
        return self._pattern.sub(lambda found: f"****({self._names[found[0]]})", text)


def _values(value: object, name: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for key, child in value.items():
            yield from _values(child, key)
    elif isinstance(value, list):
        for child in value:
            yield from _values(child, name)
    elif isinstance(value, str) or (isinstance(value, int) and value >= _SHORTEST_NUMBER):
        yield name, str(value).strip()


def _forms(value: str) -> Iterator[str]:
    passwords = ["".join(groups) for groups in _PASSWORD.findall(value)]
    for text in (value, *passwords, *map(unquote, passwords), *_LONG_PART.findall(value)):
        data = text.encode(errors="replace")
        yield from (text, json.dumps(text)[1:-1], repr(text)[1:-1])
        yield from (quote(data), quote(data, safe=""), quote_plus(data))
