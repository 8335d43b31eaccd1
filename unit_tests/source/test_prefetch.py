import itertools
import threading

import pytest

from source_egress.pages import Page
from source_egress.prefetch import prefetched
from source_egress.state import Changes

PATIENCE_SECONDS = 60  # Only ends a test that hangs.


def page(number, size=1):
    return Page(documents={(None, "items"): []}, reached=Changes(number), has_more=True, size=size)


def test_the_next_page_is_fetched_while_this_one_is_in_use():
    fetched = threading.Event()

    def pages():
        yield page(1)
        fetched.set()
        yield page(2)

    ahead = prefetched(pages())
    next(ahead)
    assert fetched.wait(PATIENCE_SECONDS)
    assert [each.reached for each in ahead] == [Changes(2)]


@pytest.mark.parametrize(("size", "most_held"), [(1, 2), (2**30, 1)])
def test_at_most_two_pages_are_held_and_only_one_if_they_are_large(size, most_held):
    made, held = [], []

    def pages():
        for number in range(50):
            made.append(page(number, size))
            held.append(sum(bool(each.documents) for each in made))
            yield made[-1]

    assert sum(1 for _ in prefetched(pages())) == 50
    assert max(held) <= most_held


def test_a_failure_comes_after_the_pages_before_it():
    def pages():
        yield page(1)
        raise KeyError

    ahead = prefetched(pages())
    assert next(ahead).reached == Changes(1)
    with pytest.raises(KeyError):
        next(ahead)


def test_fetching_stops_when_the_caller_leaves():
    fetchers = []

    def pages():
        fetchers.append(threading.current_thread())
        yield from map(page, itertools.count())

    ahead = prefetched(pages())
    next(ahead)
    ahead.close()
    fetchers[0].join(PATIENCE_SECONDS)
    assert not fetchers[0].is_alive()
