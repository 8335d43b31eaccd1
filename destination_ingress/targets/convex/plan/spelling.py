"""Names that are nearly the same, since a rule that hides a field must not miss it by a hair."""

import re
import unicodedata

# A leading _ counts, since records often have both `_id` and `id`.
_SEPARATORS = re.compile(r"[\s\ufeff-]+|(?<=[^_])_+")
_SHORTEST_MISTYPED = 4  # Among shorter names, such as `id` and `ip`, one letter is no slip.


def folded(name: str) -> str:
    """The same for `E-Mail`, `e_mail` and `email `."""
    return _SEPARATORS.sub("", unicodedata.normalize("NFKC", name).casefold())


def is_one_slip_apart(first: str, second: str) -> bool:
    """One letter is added, lacking, wrong or swapped with the next. `tel1` and `tel2` are not."""
    first, second = folded(first), folded(second)
    if max(len(first), len(second)) < _SHORTEST_MISTYPED or abs(len(first) - len(second)) > 1:
        return False
    for _end in range(2):
        while first and second and first[0] == second[0]:
            first, second = first[1:], second[1:]
        first, second = first[::-1], second[::-1]
    is_swap = len(first) == 2 and first == second[::-1]
    return (first + second).isalpha() and (is_swap or max(len(first), len(second)) == 1)
