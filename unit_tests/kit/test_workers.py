import threading

import pytest

from connector_kit.workers import together


def test_many_calls_wait_together_and_keep_their_order():
    eight = threading.Barrier(8, timeout=30)

    def double(number):
        eight.wait()
        return 2 * number

    assert together(double, range(80)) == list(range(0, 160, 2))


def test_one_call_needs_no_other_thread():
    assert set(together(lambda _: threading.get_ident(), range(1))) == {threading.get_ident()}


def test_a_failure_is_raised_and_starts_no_more_calls():
    called = []

    def fail(number):
        called.append(number)
        raise LookupError

    with pytest.raises(LookupError):
        together(fail, range(500))
    assert len(called) <= 8
