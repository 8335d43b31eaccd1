"""The package installed outside the checkout, as a user gets it."""

import shutil
import subprocess
import sys

import pytest

from connector_kit.version import VERSION
from integration_tests.harness.convex import Convex
from integration_tests.harness.messages import stream
from integration_tests.harness.process import ROOT, arguments, run
from integration_tests.harness.programs import UV, missing
from integration_tests.shipping.pipes import make_catalog, sync

NOT_SOURCE = shutil.ignore_patterns(
    ".*", "__pycache__", "*.egg-info", "*.sqlite*", "build", "dist", "secrets", "venv"
)


def call(*command, cwd=None):
    subprocess.run(command, check=True, cwd=cwd)


def wheel(project):
    call(*UV, "build", "-q", "--wheel", "-p", sys.executable, "-o", project / "dist", project)
    (built,) = (project / "dist").glob("*.whl")
    return built


def git_url(project):
    if not shutil.which("git"):
        missing("git is not installed")
    settings = ["user.name=Test", "user.email=test@example.com", "commit.gpgsign=false"]
    git = ["git", *(word for setting in settings for word in ("-c", setting))]
    for step in (["init", "-q"], ["add", "."], ["commit", "-q", "-m", "Copy the working tree"]):
        call(*git, *step, cwd=project)
    return f"git+{project.as_uri()}"


def install(folder, package):
    """The bin folder of a new virtualenv, once the copy that it was built from is gone."""
    project, venv = folder / "project", folder / "venv"
    shutil.copytree(ROOT, project, ignore=NOT_SOURCE)
    call(*UV, "venv", "-q", "-p", sys.executable, venv)
    locked = ["-c", "constraints.txt"]
    call(*UV, "pip", "install", "-q", "-p", venv, *locked, package(project), cwd=project)
    shutil.rmtree(project)
    return venv / "bin"


@pytest.mark.slow
@pytest.mark.parametrize("package", [wheel, git_url])
def test_the_installed_commands_run_a_sync(convex, tmp_path, monkeypatch, package):
    monkeypatch.delenv("PYTHONPATH", raising=False)
    programs = install(tmp_path, package)
    source, destination = [programs / "source-egress"], [programs / "destination-ingress"]
    for program in (source, destination):
        assert run([*program, "--version"], cwd=tmp_path).ok().stdout.decode().strip() == VERSION

    ada = convex.deployment.insert("users", {"name": "Ada"})
    catalog = make_catalog(tmp_path, source, convex.access, destination=destination)
    with Convex(tmp_path) as copy:
        sync(copy, source, convex.access, catalog, destination)
        assert [(row["source_id"], row["name"]) for row in copy.rows("users")] == [(ada, "Ada")]

    files = arguments(tmp_path, catalog={"streams": [stream("customers")]})
    run([*destination, "backfill-connector", *files, "--out", "connector"], cwd=tmp_path).ok()
    assert "ingest.batch" in (tmp_path / "connector/src/api/webhooks/airbyte.ts").read_text()

    classes = "from destination_ingress import DestinationIngress\n"
    classes += "from source_egress import SourceEgress"
    run([programs / "python", "-c", classes], cwd=tmp_path).ok()

    env = {"CONVEX_URL": convex.server.url, "CONVEX_DEPLOY_KEY": convex.access["access_key"]}
    no_driver = run([*destination, "sync", "--source", "sqlite:///shop.db"], env=env, cwd=tmp_path)
    assert (no_driver.code, b"[sql]" in no_driver.stderr) == (1, True)

    without_the_extra = run([programs / "local-convex", "serve", "--port", "0"], cwd=tmp_path)
    assert without_the_extra.code == 1
    assert b"[local]" in without_the_extra.stderr
    assert b"Traceback" not in without_the_extra.stderr
