import json
import logging
import os
import pty
import signal
import subprocess
import sys
import threading

import pytest

from integration_tests.harness.convex import KEY
from integration_tests.harness.process import ROOT, SOURCE, environment, run
from integration_tests.source.reader import Reader, incremental, numbers
from source_egress.config import specification

ITEMS = [incremental("items")]


def test_spec_prints_one_message():
    assert run([*SOURCE, "spec"]).ok().messages == [{"type": "SPEC", "spec": specification()}]


def test_help_shows_a_config_and_how_to_save_state():
    assert b"deployment_url" in run([*SOURCE, "--help"]).ok().stdout
    assert b"state.json" in run([*SOURCE, "read", "--help"]).ok().stdout


def test_the_command_line_does_not_import_the_cdk():
    code = "import sys, source_egress.cli; sys.exit('airbyte_cdk' in sys.modules)"
    run([sys.executable, "-c", code]).ok()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows_are_read(source, encoding):
    def as_saved(value):
        return json.dumps(value, indent=2).replace("\n", "\r\n").encode(encoding)

    source.fill("items", [0])
    first = source.read(ITEMS).ok()
    source.fill("items", [1])
    state, config = as_saved(first.states), as_saved(source.convex.access)
    assert numbers(Reader(source.convex).read(ITEMS, state, config).ok()) == [1]


@pytest.mark.parametrize("verb", ["check", "discover"])
def test_a_terminal_is_told_of_a_failure_in_plain_words(source, verb):
    screen, terminal = pty.openpty()
    command = source.command(verb, {"access_key": "wrong-key"})
    subprocess.run(command, stdout=subprocess.PIPE, stderr=terminal, cwd=ROOT, env=environment())
    os.close(terminal)
    shown = os.read(screen, 4096)
    os.close(screen)
    assert shown.startswith(b"Error: Convex at ")


def test_the_cdk_class_checks_discovers_and_continues_from_its_state(source):
    from airbyte_cdk.models import ConfiguredAirbyteCatalogSerializer, FailureType, Status
    from airbyte_cdk.utils.traced_exception import AirbyteTracedException

    from source_egress import SourceEgress

    connector, logger, config = SourceEgress(), logging.getLogger("test"), source.convex.access
    catalog = ConfiguredAirbyteCatalogSerializer.load({"streams": ITEMS})
    source.fill("items", [0])
    assert connector.spec(logger).connectionSpecification["required"] == list(config)
    assert connector.check(logger, config).status is Status.SUCCEEDED
    assert [stream.name for stream in connector.discover(logger, config).streams] == ["items"]
    states = [message.state for message in connector.read(logger, config, catalog) if message.state]
    source.fill("items", [1])
    messages = connector.read(logger, config, catalog, states)
    assert [message.record.data["n"] for message in messages if message.record] == [1]
    with pytest.raises(AirbyteTracedException) as failure:
        list(connector.read(logger, {**config, "access_key": KEY + "x"}, catalog))
    assert failure.value.failure_type is FailureType.config_error


def test_the_cdks_entry_point_returns_to_its_caller(source):
    from airbyte_cdk.entrypoint import launch
    from airbyte_cdk.utils.traced_exception import AirbyteTracedException

    from source_egress import SourceEgress

    def read(**config):
        launch(
            SourceEgress(),
            source.command("read", config, catalog={"streams": ITEMS})[len(SOURCE) :],
        )

    source.fill("items", [0])
    handler = signal.getsignal(signal.SIGTERM)
    read()
    with pytest.raises(AirbyteTracedException, match="access_key"):
        read(access_key="wrong-key")
    assert signal.getsignal(signal.SIGTERM) == handler


def test_a_caller_that_stops_reading_leaves_no_thread_behind(source):
    from airbyte_cdk.models import ConfiguredAirbyteCatalogSerializer

    from source_egress import SourceEgress

    source.pages_of(1)
    source.fill("items", range(60))
    catalog = ConfiguredAirbyteCatalogSerializer.load({"streams": ITEMS})
    before = set(threading.enumerate())
    messages = SourceEgress().read(logging.getLogger("test"), source.config, catalog)
    next(message for message in messages if message.record)
    ours = [t for t in set(threading.enumerate()) - before if "process_request" not in t.name]
    messages.close()
    for thread in ours:
        thread.join(30)
    assert ours and not any(thread.is_alive() for thread in ours)
    assert len(source.server.received("data/sync")) < 60
