import itertools
import threading

import pytest

from connector_kit.bridge import Bridge, each_of


def test_items_arrive_in_order():
    assert list(Bridge(each_of(range(500)), capacity=7)) == list(range(500))


@pytest.mark.parametrize("error", [EOFError(), SystemExit(0), KeyboardInterrupt()])
def test_whatever_the_producer_raises_comes_after_its_items(error):
    def produce(put):
        put(1)
        raise error

    seen = []
    with pytest.raises(type(error)):
        for item in Bridge(produce, capacity=5):
            seen.append(item)
    assert seen == [1]


def test_the_producer_stays_within_the_capacity():
    made = itertools.count()
    for item in Bridge(each_of(next(made) for _ in itertools.count()), capacity=3):
        if item == 50:
            break
    assert next(made) <= 51 + 2 * 3


def test_a_producer_ends_when_its_consumer_leaves():
    ended = threading.Event()

    def produce(put):
        try:
            while True:
                put(0)
        finally:
            ended.set()

    next(iter(Bridge(produce)))
    assert ended.wait(60)


def test_take_tells_nothing_yet_from_the_end():
    go, woken = threading.Event(), threading.Event()
    bridge = Bridge(lambda put: go.wait(), wake=woken.set)
    assert bridge.take() == []
    go.set()
    assert woken.wait(60)
    assert bridge.take() is None
