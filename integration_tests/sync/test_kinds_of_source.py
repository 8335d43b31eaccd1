"""Each thing that --source can name, and what a source may leave behind or give away."""

import json
import os
import shlex
import signal
import sys
import zipfile
from pathlib import Path

import pytest
from flask import Flask, request

from connector_kit.errors import ConfigError
from connector_kit.output import Output
from destination_ingress.sources.airbyte.commands import parse_command
from destination_ingress.sources.airbyte.masking import Mask
from integration_tests.harness.messages import stream
from integration_tests.harness.process import SOURCE, Running, arguments, run
from integration_tests.harness.server import Server
from integration_tests.sync.nights import rows, said, wait_until
from integration_tests.sync.test_running_a_source import error, log, wait_for_the_source_to_end

QUIET = Output(lambda _lines: None)
STUCK = [["start a worker"], ["wait for", "ever"]]
MANIFEST = """\
type: DeclarativeSource
version: 6.0.0
check: {type: CheckStream, stream_names: [pets]}
streams:
  - type: DeclarativeStream
    name: pets
    primary_key: [id]
    schema_loader:
      type: InlineSchemaLoader
      schema: {type: object, properties: {id: {type: integer}}}
    retriever:
      type: SimpleRetriever
      requester:
        type: HttpRequester
        url: "{{ config['url'] }}/pets"
        authenticator: {type: BearerAuthenticator, api_token: "{{ config['pass'] }}"}
      record_selector:
        type: RecordSelector
        extractor: {type: DpathExtractor, field_path: [data]}
spec:
  type: Spec
  connection_specification:
    type: object
    required: [url, pass]
    properties:
      url: {type: string, title: The shop's URL}
      pass: {type: string, airbyte_secret: true}
"""


def files_holding(folder, text):
    return [p for p in folder.rglob("*") if p.is_file() and text.encode() in p.read_bytes()]


def spec(**schema):
    message = {"type": "SPEC", "spec": {"connectionSpecification": schema}}
    return [["print", json.dumps(message) + "\n"]]


def test_a_manifest_runs_on_the_cdk(night):
    shop = Flask(__name__)
    pets = {"data": [{"id": 1}, {"id": 2}]}
    shop.get("/pets")(lambda: pets if request.authorization.token == "open-up" else ("", 401))
    night.source = str(night.folder / "my shop.yaml")
    Path(night.source).write_text(MANIFEST)
    with Server(shop) as server:
        night.source_config.write_text(json.dumps({"url": server.url, "pass": "open-up"}))
        said(night([]))
    assert night.ids("pets") == [1, 2]


def test_a_package_is_installed_once_at_its_pinned_version(night):
    for version in ("1.0", "2.0"):
        name = f"airbyte_source_toy-{version}"
        words = shlex.split(night.source) if version == "1.0" else ["/bin/false"]
        with zipfile.ZipFile(night.folder / f"{name}-py3-none-any.whl", "w") as wheel:
            code = f"import os, sys\ndef run(): os.execv({words[0]!r}, {words!r} + sys.argv[1:])"
            wheel.writestr("toy.py", code)
            for file, text in {
                "METADATA": f"Metadata-Version: 2.1\nName: airbyte-source-toy\nVersion: {version}",
                "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any",
                "entry_points.txt": "[console_scripts]\nsource-toy = toy:run\nother = toy:other",
                "RECORD": "",
            }.items():
                wheel.writestr(f"{name}.dist-info/{file}", text)
    night.source = "pypi:airbyte-source-toy==1.0"
    env = {"XDG_CACHE_HOME": str(night.folder), "PIP_NO_INDEX": "1"}
    assert "Installing" in said(
        night(rows("users", 1), env=env | {"PIP_FIND_LINKS": str(night.folder)})
    )
    assert "Installing" not in said(night(rows("users", 2), env=env))
    assert night.ids("users") == [1, 2]


@pytest.fixture
def docker(night):
    """The environment in which `docker` is the stand-in."""
    program = night.folder / "bin" / "docker"
    program.parent.mkdir()
    script = Path(__file__).with_name("fake_docker.py").read_text()
    program.write_text(f"#!{sys.executable} -IS\n{script}")
    program.chmod(0o755)
    image, night.source = night.source, "docker:airbyte/source-toy:5.0.0"
    return {
        "PATH": f"{program.parent}{os.pathsep}{os.environ['PATH']}",
        "FAKE_IMAGE": image,
        "FAKE_DOCKER_LOG": str(night.folder / "docker.jsonl"),
    }


def docker_calls(night):
    return list(map(json.loads, (night.folder / "docker.jsonl").read_text().splitlines()))


def test_an_image_gets_its_files_mounted(night, docker):
    said(night(rows("users", 1), env=docker))
    assert night.ids("users") == [1]
    assert json.loads(night.calls[-1]["config"]) == {"api_token": "first-token"}
    assert [call[0] for call in docker_calls(night)] == ["run", "run"]
    assert "airbyte/source-toy:5.0.0" in docker_calls(night)[0]
    assert files_holding(night.folder, '"first-token"') == [night.source_config]


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_stop_removes_the_container_and_its_copy_of_the_config(night, docker, number):
    with Running(night.command(STUCK), env=docker) as running:
        wait_until((night.folder / "pids").exists)
        running.process.send_signal(number)
        running.wait()
    wait_until(lambda: len(docker_calls(night)) == 3)
    _, read, removal = docker_calls(night)
    assert removal == ["rm", "--force", read[read.index("--name") + 1]]
    assert files_holding(night.folder, '"first-token"') == [night.source_config]


def test_a_killed_sync_leaves_no_copy_of_the_config_and_no_process(night):
    night.source_config.write_text('{"pin": "open-up"}', "utf-16")  # So the source needs a copy.
    with Running(night.command(STUCK)) as running:
        wait_until((night.folder / "pids").exists)
        running.process.kill()
        running.wait()
    assert json.loads(night.calls[-1]["config"]) == {"pin": "open-up"}
    wait_for_the_source_to_end(night)
    assert not list(night.folder.glob("destination-ingress-*"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("env -i prog", "env -i prog read --config c"),
        ("env --manifest-path m.yaml", "env read --config c --manifest-path m.yaml"),
        ("env -i {action} --region eu", "env -i read --config c --region eu"),
    ],
)
def test_a_command_may_hold_flags_of_its_own(text, words):
    assert parse_command(text, QUIET).line("read", {"config": Path("c")}, Path()) == words.split()


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("missing.yaml", "no manifest file"),
        ("postgres:/me:open-up@db/shop", "^(?!.*open-up).*USER:PASSWORD"),
        ('"mysql://db/shop?password=open-up"', "^(?!.*open-up).*no quotes"),
        ("pypi:", "Name a package"),
        ("pypi:--index-url", "Name a package"),
        ("pypi:../up", "Name a package"),
        ("docker:--privileged", "Name an image"),
    ],
)
def test_a_name_that_cannot_work_is_refused(text, complaint):
    with pytest.raises(ConfigError, match=complaint):
        parse_command(text, QUIET)


def test_a_source_may_come_from_the_environment(night):
    command, night.source = night.source, "env:SHOP"
    assert '"SHOP" is not set' in said(night([]), 1)
    assert "open-up" not in said(night([], env={"SHOP": "postgres:/me:open-up@db"}), 1)
    said(night(rows("users", 1), env={"SHOP": command}))
    assert night.ids("users") == [1]


def test_a_deployments_table_is_not_synced_into_itself(night):
    night.convex.deployment.insert("users", {"id": 1.0})
    night.source = shlex.join(SOURCE)
    url = night.convex.server.url.replace("127.0.0.1", "localhost") + "/"
    night.source_config.write_text(json.dumps({**night.convex.access, "deployment_url": url}))
    assert "the table that it is read from" in said(night([], "--take-over"), 1)
    said(night([], target={"streams": [{"stream": "users", "table": "copies"}]}))
    assert (night.ids("users"), night.ids("copies")) == ([1], [1])


def test_a_sources_wrong_deploy_key_is_said_once(night):
    night.source = shlex.join(SOURCE)
    night.source_config.write_text(json.dumps({**night.convex.access, "access_key": "dev:a|wrong"}))
    catalog = arguments(night.folder, catalog={"streams": [stream("prices", namespace="app")]})
    for flags in ([], catalog):
        words = said(night([], *flags), 1)
        assert words.count("did not accept") == 1 and "received" not in words


def test_the_cdks_account_of_a_refused_request_is_one_line(night):
    request = "'GET' request failed with status code '401'. Request (body): 'None'. Response: Ann"
    summary = f'The following streams did not sync: users: AirbyteTracedException("{request}")'
    steps = [log("ERROR", request), log("ERROR", "Exception while syncing stream users\nRaised")]
    steps += [error("Unauthorized.", internal_message=request), error("Another cause")]
    steps += [log("FATAL", summary), error(summary, internal_message="Read failure"), ["exit", 1]]
    other, ours = [line for line in said(night(steps), 1).splitlines() if "source" in line]
    assert other == "Warning: source: Another cause"
    assert "Unauthorized. ('GET' request failed with status code '401'.)" in ours


def test_a_stack_trace_is_shown_only_with_verbose(night):
    trace = 'Traceback (most recent call last):\n  File "a.py", line 1\n    go()\nKeyError: 401'
    steps = [log("ERROR", trace), ["stderr", trace], ["exit", 1]]
    words = said(night(steps), 1)
    assert "It said: KeyError: 401." in words and "a.py" not in words and "Traceback" not in words
    assert said(night(steps, "--verbose"), 1).count("a.py") == 2


def test_without_a_config_the_required_fields_are_listed(night):
    night.source_config = None
    fields = {"key": {"type": "string", "title": "API key"}, "page_size": {"type": "integer"}}
    words = said(night(rows("users", 1), spec=spec(required=["key"], properties=fields)), 1)
    assert "key (string); API key" in words and "page_size" not in words
    said(night(rows("users", 1), spec=spec(properties=fields)))
    assert (night.ids("users"), night.calls[-1]["config"]) == ([1], "{}")


def test_a_discover_that_never_ends_is_stopped(night):
    result = night([], discover=STUCK, env={"CONNECTOR_DISCOVER_SECONDS": "2"})
    assert "`discover` did not end within 2 s" in said(result, 1)
    wait_for_the_source_to_end(night)


def test_no_value_of_the_config_is_relayed_whatever_its_name(night):
    night.source_config.write_text('{"login": {"pin": "open-up"}}')
    steps = [
        log("INFO", "open-up"),
        ["stderr", "open-up"],
        ["print", "open-up\n"],
        error("open-up"),
    ]
    result = night(steps, "--verbose", "--json")
    assert said(result, 1).count("****(pin)") == 5
    assert b"open-up" not in result.stdout + result.stderr
    command = night.command([], discover=[error("Bad open-up"), ["exit", 0]])
    assert "It said: Bad ****(pin)." in said(run(command), 1)


@pytest.mark.parametrize(
    ("value", "text", "masked"),
    [
        ("a b&c/d", "?p=a+b%26c%2Fd, a%20b%26c/d", "?p=****(x), ****(x)"),
        ('pä"ss\\', '"p\\u00e4\\"ss\\\\"', '"****(x)"'),
        ("mysql://me:p%40ss@db/shop", "denied for p@ss", "denied for ****(x)"),
        ("BEGIN\nMIIEvQIBADANBgkq\nEND", "bad line MIIEvQIBADANBgkq", "bad line ****(x)"),
        ('{"key": "0123456789abcdef"}', "key 0123456789abcdef", "key ****(x)"),
        (["open", "open-up-now"], "open-up-now, open, opened", "****(x), ****(x), opened"),
        ([12345678, 5432, "eu", True], "12345678 5432 eu True", "****(x) 5432 eu True"),
    ],
)
def test_a_value_is_masked_in_the_forms_that_programs_print(value, text, masked):
    mask = Mask()
    mask.add({"x": value})
    assert mask.apply(text) == masked
