"""`retry` where rows hold references, or records are partial."""

from integration_tests.harness.messages import records, stream
from integration_tests.harness.process import DESTINATION, arguments, run
from integration_tests.linking.apps import NUMBER, declare, followed, id_of, optional, send, shape

GOES_ON = {"on_invalid_record": "continue"}
ANY = {"type": "any"}


def retry(convex, target=None):
    return run([*DESTINATION, "retry", *arguments(convex.folder, config=convex.config(target))])


def test_a_record_lands_once_its_parent_has_come(convex):
    orders = shape(id=NUMBER, customer_id=id_of("customers"))
    declare(convex, customers=shape(id=NUMBER), orders=orders)
    rows = [{"id": 10, "customer_id": 1}, {"id": 11, "customer_id": 2}]
    send(convex, options=GOES_ON, customers=[{"id": 1}], orders=rows).ok()
    assert retry(convex).code == 1
    send(convex, customers=[{"id": 2}]).ok()
    assert retry(convex).code == 0
    assert followed(convex, "orders", "customer_id") == {10: 1, 11: 2}


def test_a_newer_row_is_found_though_its_key_is_a_reference(convex):
    def schema(kind):
        likes = shape(user=id_of("users"), at=NUMBER, v=kind)
        declare(convex, users=shape(id=NUMBER), likes=likes)

    schema(NUMBER)
    send(convex, users=[{"id": 1}]).ok()
    likes = [stream("likes", "append_dedup", "user", cursor_field=["at"])]
    rows = [{"user": 1, "at": 1, "v": "old"}, {"user": 1, "at": 2, "v": 2}]
    convex.write(likes, records("likes", rows), **GOES_ON).ok()
    assert len(convex.rows("airbyte_rejected_records")) == 1
    schema(ANY)
    assert retry(convex).code == 0
    assert [row["v"] for row in convex.rows("likes")] == [2]


def test_a_later_partial_record_does_not_outdate_an_earlier_one(app):
    declare(app, t=shape(id=NUMBER, at=NUMBER, v=optional(NUMBER)))
    target = {"streams": [{"stream": "t", "partial_records": True}]}
    rows = [{"id": 1, "at": 1, "v": "old"}, {"id": 1, "at": 2}]
    streams = [stream("t", "append_dedup", "id", cursor_field=["at"])]
    app.write(streams, records("t", rows), target, **GOES_ON).ok()
    declare(app, t=shape(id=NUMBER, at=NUMBER, v=optional(ANY)))
    assert b"they are partial" in retry(app, target).stderr
    assert (app.rows("t"), len(app.rows("airbyte_rejected_records"))) == ([{"id": 1, "at": 2}], 1)
