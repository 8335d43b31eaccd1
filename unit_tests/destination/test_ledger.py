import math

from destination_ingress.pipeline.ledger import Ledger

A, B = (None, "a"), (None, "b")


def released(ledger, before):
    acknowledgements = ledger.release(settled_before=before)
    return [(each.position, each.stored, each.rejected) for each in acknowledgements]


def test_a_state_waits_for_every_record_before_it_and_leaves_once():
    ledger = Ledger()
    ledger.receive({A: 2})
    ledger.hold(3, A)
    assert released(ledger, 2) == []
    assert released(ledger, 4) == [(3, 2, 0)]
    assert released(ledger, math.inf) == []


def test_a_rejection_counts_in_the_next_state_of_its_own_stream():
    ledger = Ledger()
    ledger.receive({A: 1, B: 1})
    ledger.hold(3, B)
    ledger.receive({A: 1})
    ledger.reject(A, 4)
    ledger.hold(5, A)
    ledger.receive({A: 1})
    ledger.hold(7, A)
    ledger.reject(A, 1)
    assert released(ledger, math.inf) == [(3, 1, 0), (5, 0, 2), (7, 1, 0)]


def test_a_global_state_counts_every_stream_since_the_one_before():
    ledger = Ledger()
    ledger.receive({A: 1, B: 2})
    ledger.hold(4, None)
    ledger.hold(5, None)
    ledger.reject(B, 2)
    assert released(ledger, math.inf) == [(4, 2, 1), (5, 0, 0)]
