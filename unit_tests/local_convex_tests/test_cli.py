import json
import signal
import socket
import subprocess
import sys
from http.client import HTTPConnection

import pytest

import local_convex.http
from local_convex.cli import main


@pytest.fixture
def db(tmp_path):
    return ["--db", str(tmp_path / "db.sqlite")]


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
def test_rows_show_while_the_server_runs_and_a_signal_stops_it_cleanly(db, capsys, stop):
    command = [sys.executable, "-m", "local_convex", "serve", "--port", "0", *db]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as server:
        try:
            url = server.stdout.readline().decode().split()[-1]
            assert url.startswith("http://127.0.0.1:")
            connection = HTTPConnection(url.removeprefix("http://"), timeout=30)
            connection.request(
                "POST",
                "/api/import?tableName=t&format=jsonLines",
                iter([b'{"n":1}\n', b'{"n":2}\n']),
                {"Authorization": "Convex local-key"},
            )
            assert json.load(connection.getresponse()) == {"numWritten": 2}
            connection.close()

            assert main(["show", "--json", *db]) == 0
            rows = map(json.loads, capsys.readouterr().out.splitlines())
            assert [(row["_table"], row["n"]) for row in rows] == [("t", 1), ("t", 2)]

            server.send_signal(stop)
            assert (server.wait(30), server.stderr.read()) == (0, b"")
        finally:
            server.kill()


@pytest.mark.parametrize("columns", ["200", "30"])
def test_show_prints_escapes_and_markup_as_text(deployment, db, capsys, monkeypatch, columns):
    monkeypatch.setenv("COLUMNS", columns)
    deployment.insert("t", {"[/b]": "\x1b[2J\x9b[red]:smile:"})
    deployment.insert("t", {"later": 1.0})
    main(["show", "t", "--limit", "1", *db])
    out = capsys.readouterr().out
    assert "t: 2 rows, first 1 shown" in out
    assert "[/b]" in out
    assert r'"\u001b[2J\x9b[red]:smile:"' in out.replace("\n", "")
    assert "later" not in out


def test_show_creates_no_database(db, tmp_path, capsys):
    assert main(["show", *db]) == 1
    assert "There is no database" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == []


def test_an_unknown_table_is_answered_with_the_known_ones(deployment, db, capsys):
    deployment.insert("users", {}, component="auth")
    assert main(["show", "users", *db]) == 1
    assert "auth/users" in capsys.readouterr().err


def test_a_port_in_use_is_named(db, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        assert main(["serve", "--port", port, *db]) == 1
    assert f"port {port}: it is in use" in capsys.readouterr().err


def test_a_missing_extra_is_named(db, capsys, monkeypatch):
    monkeypatch.delattr(local_convex.http, "server", raising=False)
    monkeypatch.delitem(sys.modules, "local_convex.http.server", raising=False)
    monkeypatch.setitem(sys.modules, "flask", None)
    assert main(["serve", *db]) == 1
    assert "pip install '.[local]'" in capsys.readouterr().err


@pytest.mark.parametrize(
    "text", ["{", "[]", "{}", '{"tables":[{"tableName":"t","documentType":{"type":"int"}}]}']
)
def test_a_malformed_schema_stops_the_server_from_starting(db, tmp_path, capsys, text):
    (tmp_path / "schema.json").write_text(text)
    assert main(["serve", "--schema", str(tmp_path / "schema.json"), *db]) == 1
    assert "is not a schema" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "status", "says"),
    [
        ([], 200, "upToDate"),
        (["--free-plan"], 403, "StreamingExportNotEnabled"),
        (["--no-data-view"], 403, "OperationNotPermitted"),
        (["--vintage", "2026-06"], 404, ""),
    ],
)
def test_each_switch_reaches_the_server(db, monkeypatch, flags, status, says):
    replies = []

    def ask_once(app, _listener):
        replies.append(app.test_client().post("/api/v1/data/sync?adminKey=local-key", json={}))

    monkeypatch.setattr("local_convex.http.server.serve", ask_once)
    main(["serve", "--port", "0", *flags, *db])
    assert [(reply.status_code, says in reply.text) for reply in replies] == [(status, True)]
