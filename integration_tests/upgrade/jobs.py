"""A user's nightly jobs. Release 0.2.0 ran the first night of each, and the tests go on.

They use only the command line and documented names, so that the same lines run under both.
"""

import csv
import json
import shlex
import sys
from pathlib import Path

from integration_tests.harness.messages import records, state, status, stream
from integration_tests.harness.process import DESTINATION, arguments, run

HERE = Path(__file__).parent
RELEASED = HERE / "released"
SOURCE = shlex.join([sys.executable, "-IS", str(HERE / "listed_source.py")])
FIRST_NIGHT_NS = 1_780_000_000 * 10**9


def row(number, version=1):
    """Most of its names are stored under others, and two pairs of them collide."""
    return {
        "Row ID": number,
        "_id": f"r{number}",
        "source_id": "its own",
        "Größe": version,
        "Unit Price": 2.5,
        "市": "city",
        "式": "style",
    }


def whole(night):
    """What a source holds. On the second night row 1 has changed, 3 has gone and 4 is new."""
    return [row(1), row(2), row(3)] if night == 1 else [row(1, 2), row(2), row(4)]


def log(night):
    """What an incremental source has seen so far."""
    return [*whole(1), *([] if night == 1 else [row(1, 2), row(4)])]


def saved_config(name, **access):
    """As Airbyte's form saved it, with every default of its time, for another server."""
    config = json.loads((RELEASED / "configs" / f"{name}.json").read_text())
    config.get("target", config).update(access)
    return config


def _described(name, namespace, is_keyed, is_incremental):
    return {
        **stream(name, namespace=namespace, fields=list(row(1)))["stream"],
        "supported_sync_modes": ["full_refresh", *["incremental"] * is_incremental],
        "source_defined_cursor": is_incremental,
        "source_defined_primary_key": [["Row ID"]] if is_keyed else None,
    }


class Jobs:
    """Each method is a job, and the names of its tables start with the method's."""

    def __init__(self, folder, access):
        self.folder = folder
        self.access = access

    def sync_file(self, night):
        return self._sync("sync_file", night, "--state", self.folder / "state.json")

    def sync_convex(self, night):
        return self._sync("sync_convex", night, "--state-in-convex", "shop")

    def refresh_file(self, night, *flags):
        return self._sync("refresh_file", night, "--state", self.folder / "refresh.json", *flags)

    def refresh_convex(self, night, *flags):
        return self._sync("refresh_convex", night, "--state-in-convex", "refresh", *flags)

    def load_appended(self, night):
        return self._load("load_appended", night)

    def load_upserted(self, night):
        return self._load("load_upserted", night, "--key", "Row ID")

    def load_merged(self, night):
        return self._load("load_merged", night, "--key", "Row ID", "--mode", "overwrite")

    def load_swapped(self, night):
        return self._load("load_swapped", night, "--mode", "overwrite")

    def write_cleared(self, night):
        """The published connector's config. A clear left `Row ID` its name, though it is a key."""
        entry = stream("write_cleared", "overwrite", "Row ID", fields=list(row(1)))
        return self._write(self.access, entry, whole(night))

    def write_refreshed(self, night):
        """A job of the platform's, with a generation for each night."""
        ids = {"generation_id": night + 10, "minimum_generation_id": night + 10, "sync_id": night}
        entry = stream("write_refreshed", "append_dedup", "Row ID", fields=list(row(1)), **ids)
        config = saved_config("convex", **self.access)
        return self._write(config, entry, whole(night), env={"WORKER_JOB_ID": str(night)})

    def write_mapped(self, night):
        """Its key is renamed and hashed, and its last record, which has none, is set aside."""
        fields = {**{name: {} for name in row(1)}, "at": {"type": "string", "format": "date"}}
        rows = [{**each, "at": "2026-03-01", "unlisted": 1} for each in whole(night)]
        entry = stream("people", "append_dedup", "Row ID", fields=fields)
        return self._write(saved_config("mapped", **self.access), entry, [*rows, row(None)])

    def _sync(self, namespace, night, *flags):
        streams = [
            _described("appended", namespace, is_keyed=False, is_incremental=True),
            _described("upserted", namespace, is_keyed=True, is_incremental=True),
            _described("merged", namespace, is_keyed=True, is_incremental=False),
            _described("swapped", namespace, is_keyed=False, is_incremental=False),
        ]
        rows = dict.fromkeys(["appended", "upserted"], log(night))
        rows |= dict.fromkeys(["merged", "swapped"], whole(night))
        config = self.folder / "source.json"
        config.write_text(json.dumps({"streams": streams, **rows}))
        source = ["--source", SOURCE, "--source-config", config]
        return self._run("sync", *source, "--mode", "merged=overwrite", *flags)

    def _load(self, table, night, *flags):
        path = self.folder / f"{table}.csv"
        with path.open("w", encoding="utf-8", newline="") as file:
            csv.writer(file).writerows([row(1).keys(), *(each.values() for each in whole(night))])
        return self._run("load", path, *flags)

    def _run(self, *words):
        url, key = self.access["deployment_url"], self.access["access_key"]
        return run([*DESTINATION, *words], env={"CONVEX_URL": url, "CONVEX_DEPLOY_KEY": key})

    def _write(self, config, entry, rows, env=None):
        name = entry["stream"]["name"]
        files = arguments(self.folder, config=config, catalog={"streams": [entry]})
        messages = [*records(name, rows), state(name, 1), status(name, "COMPLETE")]
        return run([*DESTINATION, "write", *files], messages, env)


NAMES = [name for name in vars(Jobs) if not name.startswith("_")]


def send_customers(target, config, *ids):
    """To Backfill or SemiLayer. The ids are those whose keys are most likely to drift."""
    ids = ids or (7, 8.0, "a b/é", 2**60, "x" * 300)
    rows = [{"id": each, "full_name": "Zoë", "balance": 12.5} for each in ids]
    catalog = {"streams": [stream("customers", "append_dedup", "id")]}
    files = arguments(target.folder, config=config, catalog=catalog)
    return run([*DESTINATION, "write", *files], records("customers", rows))


def contents(rows):
    """Rows without their system fields, in an order that does not depend on the run."""
    fields = [{name: value for name, value in row.items() if name[0] != "_"} for row in rows]
    return sorted(fields, key=lambda row: json.dumps(row, sort_keys=True))
