from contextlib import closing

import pytest

from local_convex.app import create_app
from local_convex.deployment import Deployment
from local_convex.errors import ConvexError


def only(table):
    return {"_other": "excl", "": {"_other": "excl", table: {"_other": "incl"}}}


class Sync:
    def __init__(self, api, **body):
        self.api, self.body = api, body

    def ask(self):
        return self.api.http.post("/api/v1/data/sync", json=self.body)

    def page(self):
        """The status, the truncated tables, and each value's `n` or None for a delete."""
        page = self.ask().json
        self.body["cursor"] = page["pagination"]["nextCursor"]
        truncates = [truncate["table"] for truncate in page["truncates"]]
        return page["status"]["type"], truncates, [v["value"].get("n") for v in page["values"]]

    def drain(self):
        pages = [self.page()]
        while pages[-1][0] != "upToDate":
            pages.append(self.page())
        return [n for _, _, values in pages for n in values]


def fill(deployment, numbers, table="t"):
    return {deployment.insert(table, {"n": n}): n for n in numbers}


def convert(api, ts, **body):
    return api.http.post("/api/data_sync_cursor_from_deltas", json={"cursor": ts, **body})


def listed(api, **query):
    return api.get("v1/data/list_active_syncs", **query).json


def test_a_truncate_comes_on_the_page_that_ends_the_table_before(api, deployment):
    deployment.sync_page_size, deployment.sync_order = 2, "oldest_first"
    rows = fill(deployment, [1, 2])
    fill(deployment, [3], "u")
    sync = Sync(api)
    assert sync.page() == ("snapshotting", ["t"], [rows[id] for id in sorted(rows)])
    assert sync.page() == ("snapshotting", ["u"], [])
    assert sync.page() == ("stale", [], [3])
    assert sync.page() == ("upToDate", [], [])


def test_a_table_page_ends_with_the_document_that_reaches_its_bytes(api, deployment):
    deployment.sync_page_bytes = 1_500
    api.write(*[{"text": "x" * 1_000}] * 3)
    assert len(Sync(api).page()[2]) == 2


def test_a_sync_that_lags_gets_changes_only_of_what_it_has_walked(api, deployment):
    deployment.sync_page_size = 1
    first, second = sorted(fill(deployment, [0, 0]))
    sync = Sync(api)
    sync.page()
    deployment.replace(second, {"n": 2})
    deployment.replace(first, {"n": 1})
    deployment.pass_time(seconds=30)
    assert sync.page() == ("snapshotting", [], [1])
    assert sync.drain() == [2]


def test_a_log_page_holds_whole_commits(api, deployment):
    deployment.sync_page_size = 2
    fill(deployment, [0])
    sync = Sync(api)
    sync.drain()
    api.write(*[{"n": 1}] * 3)
    deployment.delete(deployment.insert("t", {"n": 2}))
    assert sync.page() == ("stale", [], [1, 1, 1])
    assert sync.page() == ("upToDate", [], [2, None])


def test_other_tables_use_up_a_log_page_unless_one_alone_is_selected(api, deployment):
    deployment.sync_rows_read = 3
    for table in ("t", "u", "noise"):
        fill(deployment, [0], table)
    one = Sync(api, selection=only("t"))
    two = Sync(api, selection={"_other": "incl", "": {"_other": "incl", "noise": "excl"}})
    one.drain(), two.drain()
    fill(deployment, range(5), "noise")
    fill(deployment, [1])
    assert one.page() == ("upToDate", [], [1])
    assert two.page() == ("stale", [], [])


def test_values_are_in_export_json(api, deployment):
    deployment.insert("t", {"i": 1, "f": 1.0, "b": b"\0", "x": float("inf"), "s": "é"})
    text = Sync(api).ask().text
    assert '"b":{"$bytes":"AA=="},"f":1.0,"i":1,"s":"é","x":{"$float":"AAAAAAAA8H8="}' in text


def test_a_dropped_table_goes_silent_and_a_new_one_is_truncated(api, deployment):
    fill(deployment, [1])
    sync = Sync(api)
    sync.drain()
    fill(deployment, [2])
    deployment.drop_table("t")
    assert sync.page() == ("upToDate", [], [])
    fill(deployment, [3])
    assert sync.page() == ("stale", ["t"], [])
    assert sync.drain() == [3]


def test_a_running_import_is_exported_before_the_app_sees_it(api, deployment, stored):
    fill(deployment, [1])
    before = api.get("list_snapshot").json["snapshot"]
    sync = Sync(api)
    sync.drain()
    running = deployment.begin_import("t")
    running.add([{"n": 2}])
    assert sync.page() == ("stale", ["t"], [])
    assert sync.drain() == [2]
    assert [v["n"] for v in api.get("document_deltas", cursor=before).json["values"]] == ["2"]
    assert [v["n"] for v in api.get("list_snapshot").json["values"]] == ["1"]
    running.finish()
    assert sync.page() == ("upToDate", [], [])
    assert (stored(), deployment.hidden_tables()) == ([{"n": 2}], [])


def test_a_cleaned_up_hidden_table_fails_its_syncs_until_a_restart(api, deployment):
    fill(deployment, [1])
    running = deployment.begin_import("t")
    running.fail()
    with pytest.raises(ConvexError):
        running.finish()
    deployment.clean_up_hidden_tables()
    now = api.get("list_snapshot").json["snapshot"]
    assert (Sync(api).ask().status_code, convert(api, now).status_code) == (500, 500)
    assert Sync(api, selection=only("u")).drain() == []
    deployment.restart()
    assert Sync(api).drain() == [1]


def test_a_restart_drops_hidden_tables_only_after_14_days(deployment):
    deployment.begin_import("old").fail()
    deployment.pass_time(days=14)
    deployment.begin_import("new").fail()
    deployment.restart()
    assert deployment.hidden_tables() == ["new"]


def test_each_route_has_its_own_answer_for_a_time_out_of_retention(api, deployment):
    deployment.retention_days = 2
    fill(deployment, [1])
    then = api.get("list_snapshot").json["snapshot"]
    sync = Sync(api)
    sync.drain()
    deployment.pass_time(days=3)
    assert sync.ask().json["code"] == convert(api, then).json["code"] == "DataSyncCursorExpired"
    assert api.get("document_deltas", cursor=then).json["code"] == "InvalidWindowToReadDocuments"
    assert api.get("list_snapshot", snapshot=then).status_code == 503


def test_a_cursor_is_new_each_time_and_good_for_one_deployment(api, tmp_path):
    sync = Sync(api)
    sync.page()
    assert len({sync.ask().json["pagination"]["nextCursor"] for _ in range(2)}) == 2
    with closing(Deployment(tmp_path / "other.sqlite")) as other:
        http = create_app(other, key="k").test_client()
        reply = http.post("/api/v1/data/sync?adminKey=k", json=sync.body)
    assert reply.json["code"] == "InvalidDataSyncCursor"


def test_a_progress_record_can_be_five_seconds_old(api, deployment):
    deployment.clock = lambda: 1_800_000_000 * 10**9
    fill(deployment, [1])
    fill(deployment, [2], "u")
    sync = Sync(api)
    sync.drain()
    deployment.drop_table("u")
    totals = []
    for _ in range(2):
        sync.drain()
        totals.append(listed(api)["syncs"][0]["status"]["totalTables"])
        deployment.pass_time(seconds=5)
    assert totals == [2, 1]


def test_active_syncs_are_paged_latest_first_and_last_three_days(api, deployment):
    api.http.environ_base["HTTP_CONVEX_CLIENT"] = "airbyte-export-1.0.0"
    made = [Sync(api).ask().json["syncId"] for _ in range(3)]
    first = listed(api, limit=2)
    second = listed(api, limit=2, cursor=first["pagination"]["nextCursor"])
    assert [sync["syncId"] for sync in first["syncs"] + second["syncs"]] == made[::-1]
    assert made[0].startswith("airbyte-") and second["pagination"] == {"hasMore": False}
    deployment.pass_time(days=3.1)
    assert listed(api)["syncs"] == []


@pytest.mark.parametrize(
    ("vintage", "statuses", "understood"),
    [
        ("2026-08", (200, 200), [True, True, True, True]),
        ("2026-07", (200, 404), [True, True, True, True]),
        ("2026-06", (404, 404), [True, True, True, False]),
        ("2026-02", (404, 404), [True, True, False, False]),
    ],
)
def test_an_older_server_exports_everything_for_a_selection_it_does_not_know(
    api_with, deployment, vintage, statuses, understood
):
    api = api_with(vintage=vintage)
    fill(deployment, [1])
    assert (Sync(api).ask().status_code, convert(api, 1).status_code) == statuses
    short, long = ({"selection": {"_other": word}} for word in ("excl", "excluded"))
    bodies = [{"table_name": "u"}, short, {"tableName": "u"}, long]
    replies = [api.http.post("/api/list_snapshot", json=body).json for body in bodies]
    assert [reply["values"] == [] for reply in replies] == understood
