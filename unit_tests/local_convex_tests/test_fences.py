"""What makes a late write fail: a conflict, and the cancellation of an import."""

import threading

import pytest

from local_convex.storage import limits

INDEX = [["k"], ["n"]]


def query(api, path, **arguments):
    return api.http.post("/api/query", json={"path": f"_system/cli/{path}", "args": arguments}).json


def upload(api, *parts):
    token = api.http.post("/api/import/start_upload").json["uploadToken"]
    where = {"uploadToken": token, "partNumber": 1}
    tokens = [
        api.http.post("/api/import/upload_part", query_string=where, data=part).json
        for part in parts
    ]
    what = {"tableName": "t", "format": "jsonLines", "mode": "replace"}
    body = {"import": what, "uploadToken": token, "partTokens": tokens}
    return api.http.post("/api/import/finish_upload", json=body).json


def state(api, job):
    return query(api, "queryImport", **job)["value"]["state"]["state"]


def confirm(api, job):
    state(api, job)
    assert api.http.post("/api/perform_import", json=job).status_code == 200


def outcome(api, job):
    while (now := state(api, job)) == "in_progress":
        pass
    return now


def once(deployment, action):
    def hook():
        deployment.before_commit = None
        action()

    deployment.before_commit = hook


@pytest.mark.parametrize(("fenced", "status"), [("mine", 503), ("other", 200)])
def test_a_fence_that_goes_up_while_a_request_runs_is_a_conflict(
    api, deployment, stored, fenced, status
):
    api.index(INDEX)
    once(deployment, lambda: api.write({"k": fenced, "n": 1}, {"k": fenced, "n": 2}, key=INDEX))
    assert api.write({"k": "mine", "n": 0}, key=[["k"]]).status_code == status
    assert ({"k": "mine", "n": 0} in stored()) == (status == 200)


def test_a_clear_while_an_append_runs_is_a_conflict(api, deployment, stored):
    api.write({"a": 1})
    once(deployment, lambda: api.clear("t"))
    assert api.write({"a": 2}).json["code"] == "OptimisticConcurrencyControlFailure"
    assert stored() == []


def test_others_see_the_first_part_of_a_split_request(api, deployment, stored, monkeypatch):
    monkeypatch.setattr(limits, "TRANSACTION_WRITES", 2)
    seen = []
    deployment.before_commit = lambda: seen.append(len(stored()))
    api.write(*[{"a": 1}] * 5)
    assert (seen, len(stored())) == ([0, 2, 4], 5)


@pytest.mark.parametrize(
    ("parts", "rows"),
    [([b'{"a"', b":1}\n"], [{"a": 1}]), ([b'{"a":1}\n'] * 2, [{"a": 1}] * 2), ([], [])],
)
def test_an_upload_is_all_its_parts_and_waits_to_be_confirmed(api, stored, parts, rows):
    api.write({"old": 1})
    job = upload(api, *parts)
    assert api.http.post("/api/perform_import", json=job).status_code == 200  # Too early.
    assert (state(api, job), stored()) == ("waiting_for_confirmation", [{"old": 1}])
    confirm(api, job)
    assert (outcome(api, job), stored()) == ("completed", rows)
    assert api.http.post("/api/cancel_import", json=job).json["code"] == "CannotCancelImport"


def test_a_cancelled_import_never_swaps(api, deployment, stored):
    api.write({"old": 1})
    about_to_swap, cancelled = threading.Event(), threading.Event()
    deployment.before_swap = lambda: (about_to_swap.set(), cancelled.wait())
    confirm(api, job := upload(api, b'{"a":1}'))
    about_to_swap.wait()
    assert api.http.post("/api/cancel_import", json=job).status_code == 200
    cancelled.set()
    with deployment.import_worker:
        assert (state(api, job), stored()) == ("failed", [{"old": 1}])


def test_an_upload_that_is_no_json_fails_before_it_is_confirmed(api):
    job = upload(api, b"{")
    assert [state(api, job), state(api, job)] == ["uploaded", "failed"]
    assert api.http.post("/api/cancel_import", json={"importId": "x"}).status_code == 400


def test_following_an_import_needs_a_permission_of_its_own(api_with):
    assert query(api_with(can_view_data=False), "queryImport:list")["value"] == []
    refusal = query(api_with(can_view_backups=False), "queryImport:list")
    assert "deployment:backups:view" in refusal["errorMessage"]


def test_a_page_can_be_split_in_the_middle(api):
    api.write(*({"a": a} for a in range(5)))

    def page(cursor):
        options = {"numItems": 10, "cursor": cursor}
        return query(api, "tableData", table="t", order="asc", paginationOpts=options)["value"]

    rest = page(page(None)["splitCursor"])
    assert ([row["a"] for row in rest["page"]], rest["splitCursor"]) == ([3, 4], None)
