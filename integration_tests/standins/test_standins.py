"""A stand-in that refuses too little would let a wrong client pass, so each is tested too."""

from decimal import Decimal
from urllib.parse import quote

import pytest

from integration_tests.standins.backfill import Backfill
from integration_tests.standins.semilayer import SemiLayer


def ingest(service, body, lens="users", key="ik_test_secret"):
    return service.app.test_client().post(
        f"/v1/ingest/{lens}", json=body, headers={"Authorization": f"Bearer {key}"}
    )


def changes(*pairs):
    return {"mode": "records", "changes": [{"id": id, "action": action} for id, action in pairs]}


def create(service, body, key="k1", resource="customers", token="bf_live_secret"):
    headers = {"Authorization": f"Bearer {token}", "Idempotency-Key": key}
    return service.app.test_client().post(f"/v1/{resource}", json=body, headers=headers)


def test_semilayer_buffers_changes_while_a_job_is_pending():
    now = 0
    service = SemiLayer(clock=lambda: now)
    assert ingest(service, changes(("1", "upsert"), ("2", "upsert"))).json["status"] == "queued"
    assert ingest(service, changes(("1", "delete"))).json == {
        "jobId": None,
        "status": "deduplicated",
        "changesBuffered": 3,
    }
    assert service.indexed("users") == {"2"}
    now = 2
    assert ingest(service, changes(("3", "upsert"))).json["changesBuffered"] == 1
    ingest(service, {"mode": "full"})
    assert service.indexed("users") == set()


@pytest.mark.parametrize(
    ("body", "code"),
    [
        ({"mode": "other"}, "bad_request"),
        ({"mode": "records"}, "bad_request"),
        (changes((1, "upsert")), "bad_request"),
        (changes(("1", "upsert"), ("1", "delete")), "bad_request"),
        (changes(("1", "insert")), "invalid_action"),
        (changes(*((str(n), "upsert") for n in range(10_001))), "too_many_changes"),
    ],
)
def test_semilayer_refuses_a_bad_body(body, code):
    service = SemiLayer()
    assert ingest(service, body).json["error"] == code
    assert service.requests == []


def test_semilayer_checks_the_key_then_the_lens_then_the_body():
    service = SemiLayer()
    service.refuse_empty_changes = service.text_only_errors = True
    assert ingest(service, changes(), lens="nope", key="ik_wrong").status_code == 401
    assert ingest(service, changes(), lens="nope", key="pk_public").status_code == 403
    assert ingest(service, changes(), lens="nope").status_code == 404
    assert ingest(service, changes()).json == {"error": "The mode records needs changes."}


def test_semilayer_limits_each_lens_over_a_sliding_minute():
    now = 0
    service = SemiLayer(requests_per_minute=1, clock=lambda: now)
    ingest(service, changes())
    now = 45
    assert ingest(service, changes()).headers["Retry-After"] == "15"
    assert ingest(service, changes(), lens="orders").status_code == 202
    now = 60
    assert ingest(service, changes()).status_code == 202
    assert service.rate_limited == 1


@pytest.mark.parametrize("lens", ["a/b", "/a//b?/", "50% größer/\n#"])
def test_semilayer_takes_any_lens_name_but_only_escaped(lens):
    service = SemiLayer(lenses=[lens])
    assert ingest(service, changes(), lens=quote(lens, safe="")).status_code == 202
    assert ingest(service, changes(), lens=quote(lens, safe="/")).status_code == 404


def test_backfill_replays_a_key_until_it_expires_and_refuses_another_body():
    service = Backfill()
    first = create(service, {"name": "Ada", "score": 0.1})
    assert first.status_code == 201
    assert create(service, {"name": "Ada", "score": 0.1}).json == first.json
    assert create(service, {"name": "Bob"}).status_code == 409
    assert service.documents("customers") == [{"name": "Ada", "score": Decimal("0.1")}]
    service.expire_keys()
    assert create(service, {"name": "Bob"}).status_code == 201
    assert len(service.posts) == 4


@pytest.mark.parametrize(("switch", "names"), [("duplicate", ["a", "b"]), ("update", ["b"])])
def test_backfill_duplicates_or_updates_a_known_source_id(switch, names):
    service = Backfill()
    service.known_source_id = switch
    for name in "ab":
        create(service, {"name": name, "source_id": "7"}, key=name)
    assert [document["name"] for document in service.documents("customers")] == names


def test_backfill_refuses_bad_tokens_routes_keys_and_records():
    service = Backfill()
    assert create(service, {"name": "a"}, token="wrong").status_code == 401
    assert create(service, {"name": "a"}, resource="nope").status_code == 404
    assert create(service, {"name": "a"}, key="é").status_code == 400
    assert create(service, {"name": "a"}, key="k" * 256).status_code == 400
    assert create(service, {"name": "a", "balance": 1.5}).status_code == 422
    assert "ada@example.com" in create(service, {"email": "ada@example.com"}).json["message"]
    service.scopes.discard("finance:write")
    assert create(service, {"name": "a"}).status_code == 403
    headers = {"Authorization": "Bearer bf_live_secret"}
    assert service.app.test_client().get("/v1/accounts?limit=1", headers=headers).json["data"] == []
    assert service.documents("customers") == []


def test_backfill_fails_on_cue_before_or_after_the_write():
    service = Backfill()
    service.fail_next(429, retry_after=3)
    service.fail_next(502, after_commit=True)
    assert create(service, {"name": "a"}).headers["Retry-After"] == "3"
    assert service.documents("customers") == []
    assert create(service, {"name": "a"}).status_code == 502
    assert service.documents("customers") == [{"name": "a"}]
    assert create(service, {"name": "a"}).status_code == 201
    assert service.documents("customers") == [{"name": "a"}]
