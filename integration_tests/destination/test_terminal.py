import contextlib
import json
import os
import pty
import subprocess

from integration_tests.harness.messages import feed, record, state, stream
from integration_tests.harness.process import DESTINATION, Result, arguments, environment, run


def at_a_terminal(command, stdin):
    """The run, and what its stderr showed."""
    screen, terminal = pty.openpty()
    with subprocess.Popen(
        command,
        stdin=terminal if stdin is None else subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=terminal,
        env=environment({"TERM": "xterm", "NO_COLOR": "1", "COLUMNS": "100"}),
    ) as process:
        os.close(terminal)
        if stdin is not None:
            process.stdin.write(feed(stdin))
            process.stdin.close()
        shown = b""
        with contextlib.suppress(OSError):  # Reading fails once the process has gone.
            while chunk := os.read(screen, 4096):
                shown += chunk
        os.close(screen)
        stdout = process.stdout.read()
    return Result(process.returncode, stdout), shown.decode()


def test_a_terminal_gets_a_table_and_stdout_still_gets_the_protocol(convex):
    name = "[bold]users"
    messages = [record(name, {"n": 2**60})] * 3 + [state(name, 1)]
    result, shown = at_a_terminal(convex.command([stream(name)]), messages)
    assert result.ok().state_ids == [1]
    assert "Summary of stream" in result.logs
    assert "Warning: " in shown
    assert shown.strip().splitlines()[-1].split()[:4] == [name, "3", "3", "3"]


def test_write_refuses_to_take_the_keyboard_for_a_source(convex):
    convex.deployment.insert("prices", {"old": True})
    result, shown = at_a_terminal(convex.command([stream("prices", "overwrite")]), None)
    assert result.config_error in shown
    assert convex.rows("prices") == [{"old": True}]


def test_catalog_makes_what_write_takes(convex, tmp_path):
    described = {"name": "orders", "json_schema": {"properties": {"Order ID": {}}}}
    discovered = [{"type": "LOG"}, {"type": "CATALOG", "catalog": {"streams": [described]}}]
    made = run([*DESTINATION, "catalog", "--key", "orders=Order ID"], discovered).ok()
    streams = json.loads(made.stdout)["streams"]
    convex.write(streams, [record("orders", {"Order ID": 1})] * 2).ok()
    assert convex.rows("orders") == [{"source_order_id": 1}]
    schema = run([*DESTINATION, "schema", *arguments(tmp_path, catalog=made.stdout)])
    assert b'.index("by_primary_key", ["source_order_id"])' in schema.stdout


def test_a_failed_catalog_leaves_its_file_empty_and_says_why():
    result = run([*DESTINATION, "catalog"], [b"nothing useful"])
    assert (result.code, result.stdout) == (1, b"")
    assert b"no whole CATALOG message" in result.stderr


def test_write_does_not_import_the_cdk(convex):
    result = run(convex.command([stream("t")]), [], {"PYTHONPROFILEIMPORTTIME": "1"})
    assert b"msgspec" in result.stderr
    assert b"airbyte_cdk" not in result.stderr
