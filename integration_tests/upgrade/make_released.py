"""Made released/, with the connectors, local deployment and test harness of release 0.2.0.

    PYTHONPATH=<a checkout of commit 6814e91> python integration_tests/upgrade/make_released.py

Users keep files like these. If one stops working, write a migration, and do not make it again.
"""

import itertools
import json
import shutil
import sqlite3
import tempfile
import time
from contextlib import closing
from pathlib import Path

from jobs import FIRST_NIGHT_NS, NAMES, RELEASED, Jobs, contents, saved_config, send_customers

from integration_tests.harness.convex import KEY, Convex
from integration_tests.harness.messages import stream
from integration_tests.harness.process import DESTINATION, SOURCE, arguments, run
from integration_tests.harness.server import answer
from integration_tests.harness.targets import BackfillTarget, BackfillWebhookTarget
from integration_tests.source.reader import Reader, full_refresh, incremental

APIS = ["auto", "deltas"]
KEPT_HEADERS = ["Authorization", "Content-Type", "Idempotency-Key", "X-Webhook-Secret"]
ACCESS = {"deployment_url": "http://127.0.0.1:3210", "access_key": KEY}
BACKFILL = {
    "type": "backfill",
    "source_system": "shop",
    "streams": [{"stream": "customers", "fields": [{"source": "full_name", "target": "name"}]}],
}
MAPPING = {
    "field_names": "identifiers",
    "unlisted_fields": "drop",
    "timestamps": "epoch_ms",
    "hash_key": "not-a-real-secret",
    "streams": [
        {
            "stream": "people",
            "table": "write_mapped",
            "fields": [
                {"source": "Row ID", "target": "rowHash", "as": "hash"},
                {"source": "source_id", "as": "omit"},
            ],
        }
    ],
}
CONFIGS = {
    "convex": {"target": {"type": "convex", **ACCESS}},
    "mapped": {"target": {"type": "convex", **ACCESS, **MAPPING}, "on_invalid_record": "continue"},
    "semilayer": {"target": {"type": "semilayer", "api_key": "ik_test_secret"}},
    "rest": {"target": {**BACKFILL, "api_token": BackfillTarget.secret}},
    "webhook": {
        "target": {
            **BACKFILL,
            "webhook_url": "http://127.0.0.1:1/a?b=c",
            "webhook_secret": BackfillWebhookTarget.secret,
        }
    },
}


def save(name, value):
    text = json.dumps(value, indent=1, ensure_ascii=False)
    (RELEASED / name).write_text(text + "\n", encoding="utf-8")


def with_defaults(value, schema):
    """What Airbyte's form saves."""
    if isinstance(value, list):
        return [with_defaults(item, schema["items"]) for item in value]
    if not isinstance(value, dict):
        return value
    for choice in schema.get("oneOf", []):
        if choice["properties"]["type"]["const"] == value["type"]:
            schema = choice
    fields = schema["properties"]
    defaults = {name: field["default"] for name, field in fields.items() if "default" in field}
    return defaults | {name: with_defaults(each, fields[name]) for name, each in value.items()}


def save_configs():
    (RELEASED / "configs").mkdir(parents=True)
    for program, configs in [(DESTINATION, CONFIGS), (SOURCE, {"source": ACCESS})]:
        (spec,) = run([*program, "spec"]).ok().of("spec")
        for name, config in configs.items():
            save(f"configs/{name}.json", with_defaults(config, spec["connectionSpecification"]))


def succeed(result):
    assert result.code == 0, result


def break_off_refreshes(convex, jobs):
    """One is stopped just after its table was swapped, and one just before."""
    error = answer(500, {"code": "InternalServerError", "message": ""})

    def swap_and_fail(request, forward):
        forward()
        return error(request, forward)

    for job, fault in [(jobs.refresh_file, swap_and_fail), (jobs.refresh_convex, error)]:
        convex.server.fail_with("/api/import", itertools.repeat(fault))
        assert job(2, "--refresh", "appended").code == 1
        convex.server.heal()


def save_reads(convex):
    convex.deployment.sync_order = "oldest_first"
    reader = Reader(convex)
    reader.pages_of(2)
    ids = reader.fill("items", range(5))
    configs = {api: saved_config("source", **convex.access, export_api=api) for api in APIS}
    reads = {api: reader.read([incremental("items")], None, configs[api]).ok() for api in APIS}
    convex.deployment.replace(ids[0], {"n": 10.0})
    convex.deployment.delete(ids[1])
    reader.fill("items", [11])
    for api, config in configs.items():
        changes = reader.read([incremental("items")], reads[api].states, config).ok()
        refresh = reader.read([full_refresh("items")], None, config).ok()
        (RELEASED / f"incremental-{api}.jsonl").write_bytes(reads[api].stdout + changes.stdout)
        (RELEASED / f"full_refresh-{api}.jsonl").write_bytes(refresh.stdout)


def save_deployment(folder):
    with Convex(folder) as convex:
        began = time.time_ns()
        convex.deployment.clock = lambda: FIRST_NIGHT_NS + time.time_ns() - began
        jobs = Jobs(folder, convex.access)
        for name in NAMES:
            succeed(getattr(jobs, name)(1))
        break_off_refreshes(convex, jobs)
        save_reads(convex)
        with closing(sqlite3.connect(next(folder.glob("*.sqlite")))) as database:
            database.execute("VACUUM INTO ?", [str(RELEASED / "deployment.db")])
        for name in ("state.json", "refresh.json"):
            shutil.copy(folder / name, RELEASED)

        for name in NAMES:
            succeed(getattr(jobs, name)(2))
        tables = [name for name in convex.deployment.tables() if name.startswith(tuple(NAMES))]
        save("second-night.json", {name: contents(convex.rows(name)) for name in tables})


def save_backfill(folder):
    catalog = {"streams": [stream("customers")]}
    files = arguments(folder, catalog=catalog, config=saved_config("webhook"))
    run([*DESTINATION, "backfill-connector", *files, "--out", RELEASED / "connector"]).ok()
    for name, kind in [("rest", BackfillTarget), ("webhook", BackfillWebhookTarget)]:
        with kind(folder) as target:
            address = {target.url_field: target.target[target.url_field]}
            send_customers(target, saved_config(name, **address)).ok()
            writes = filter(target.is_write, target.server.requests)
            requests = [
                {
                    "url": f"{each.path}?{each.query}",
                    "headers": {k: v for k, v in each.headers.items() if k in KEPT_HEADERS},
                    "body": each.body.decode(),
                }
                for each in writes
            ]
            save(f"{name}-requests.json", requests)


if __name__ == "__main__":
    save_configs()
    with tempfile.TemporaryDirectory() as scratch:
        save_deployment(Path(scratch))
        save_backfill(Path(scratch))
