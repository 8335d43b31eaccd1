"""The Dockerfile, and both images called as Airbyte's platform calls them."""

import json
import sys
from pathlib import Path

import pytest

from integration_tests.harness.convex import Convex
from integration_tests.harness.messages import feed, records, state, stream
from integration_tests.harness.process import ROOT, run
from integration_tests.shipping.engines import MOUNT, container_engine

HAS_BYTECODE = (
    'cd "$(dirname "$AIRBYTE_ENTRYPOINT")"/lib/python3*/site-packages'
    " && ls destination_ingress/runs/__pycache__/config.* pydantic/__pycache__/main.*"
)


class Image:
    def __init__(self, engine, folder, **build_arguments):
        self.engine = engine
        self.folder = folder
        self.tag = engine.build(**build_arguments)

    def shell(self, script):
        return self.engine.shell(self.tag, script, self.folder).ok()

    def call(self, command, stdin=(), **files):
        self._save("stdin", feed(stdin))
        for name, content in files.items():
            command += f" --{name} {self._save(name, json.dumps(content).encode())}"
        return self.shell(f'cat {MOUNT}/stdin | eval "$AIRBYTE_ENTRYPOINT {command}"')

    def _save(self, name, content):
        (self.folder / name).write_bytes(content)
        (self.folder / name).chmod(0o644)
        return f"{MOUNT}/{name}"

    def assert_fit_for_the_platform(self, spec_file, config):
        settings = self.engine.settings(self.tag)
        (entrypoint,) = settings["Entrypoint"]
        assert entrypoint.startswith("/")
        assert f"AIRBYTE_ENTRYPOINT={entrypoint}" in settings["Env"]
        assert self.shell("id -u && id -un").stdout.split() == [b"1000", b"airbyte"]
        self.shell(HAS_BYTECODE)
        assert self.call("spec").of("spec") == [json.loads(spec_file.read_text())]
        assert self.call("check", config=config).status["status"] == "SUCCEEDED"

    def versions(self):
        frozen = self.shell(
            '"$(dirname "$AIRBYTE_ENTRYPOINT")"/bin/pip --no-cache-dir freeze'
        ).stdout.decode()
        return {line.lower().replace("_", "-") for line in frozen.splitlines() if "==" in line}


def locked_versions():
    return {line.split()[0] for line in (ROOT / "constraints.txt").read_text().splitlines()}


def test_hadolint_finds_nothing():
    run([Path(sys.executable).with_name("hadolint"), "Dockerfile"]).ok()


@pytest.mark.slow
def test_the_two_images_copy_a_table_as_the_platform_would_run_them(convex, tmp_path):
    """One test, so that parallel workers do not each build the images."""
    shared = tmp_path / "shared"
    shared.mkdir()
    shared.chmod(0o755)
    users = [{"id": 1, "name": "Ada"}, {"id": 2, "name": "Größe"}]
    catalog = {"streams": [stream("users", "append_dedup", "id", fields=["id", "name"])]}

    with container_engine(tmp_path) as engine, Convex(tmp_path) as copy:
        destination = Image(engine, shared)
        source = Image(engine, shared, CONNECTOR="source-egress")

        destination.assert_fit_for_the_platform(ROOT / "spec.json", convex.config())
        assert {"text-unidecode==1.3"} < destination.versions() <= locked_versions()
        messages = [*records("users", [{"id": 1, "name": "Old"}, *users]), state("users", 7)]
        written = destination.call("write", messages, config=convex.config(), catalog=catalog)
        assert written.state_ids == [7]
        assert convex.rows("users", by="id") == users

        customers = {"streams": [stream("customers")]}
        connector = destination.call("backfill-connector --out /tmp/connector", catalog=customers)
        assert b"Wrote /tmp/connector/src/api/webhooks/airbyte.ts" in connector.stdout

        source.assert_fit_for_the_platform(ROOT / "source_egress" / "spec.json", convex.access)
        found = source.call("discover", config=convex.access)
        catalog = json.loads(destination.call("catalog", found.stdout).stdout)
        read = source.call("read", config=convex.access, catalog=catalog)
        destination.call("write", read.stdout, config=copy.config(), catalog=catalog)
        assert [{"id": r["id"], "name": r["name"]} for r in copy.rows("users", by="id")] == users
