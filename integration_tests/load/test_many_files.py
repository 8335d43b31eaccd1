"""Folders, patterns and downloads. Every address is that of a server on loopback."""

import gzip
import io
import json
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

import openpyxl
import pytest

from destination_ingress import load
from integration_tests.harness.server import unused_url
from integration_tests.sync.nights import said

ORDERS = b"id,total\n1,9.5\n2,3\n"
ROWS = [{"id": 1, "total": 9.5}, {"id": 2, "total": 3}]
OBJECTS = {
    "/shop/orders.csv": ORDERS,
    "/shop/2026/jan.csv.gz": gzip.compress(b"id\n1\n"),
    "/shop/2026/feb.csv": b"id\n2\n",
    "/shop/2026/old/mar.csv": b"id\n3\n",
    "/shop/cut/orders.csv": ORDERS[:-4],
    "/shop/login/orders.csv": b"<!DOCTYPE html><title>Sign in</title>",
    "/shop/html/orders.csv": b"Please<br>\nsign in\n",
    "/shop/api/orders.csv": b'{"error": "expired"}',
    "/shop/gzip/orders.csv": gzip.compress(ORDERS)[:-8],
    "/shop/gzip/orders.csv.gz": gzip.compress(gzip.compress(ORDERS)),
}
HEADERS = {"html": ("Content-Type", "text/html"), "gzip": ("Content-Encoding", "gzip")}


class Bucket(BaseHTTPRequestHandler):
    """Serves OBJECTS, and lists them as S3 does."""

    def do_GET(self):
        url = urlsplit(self.path)
        status, body = 200, OBJECTS.get(unquote(url.path))
        if "list-type=2" in url.query:
            prefix = parse_qs(url.query).get("prefix", [""])[0]
            keys = (path.removeprefix("/shop/") for path in sorted(OBJECTS))
            found = (f"<Contents><Key>{k}</Key></Contents>" for k in keys if k.startswith(prefix))
            body = f"<ListBucketResult>{''.join(found)}</ListBucketResult>".encode()
        elif body is None:
            status, body = 404, b"<Error><Code>NoSuchKey</Code></Error>"
        self.send_response(status)
        self.send_header("Content-Length", len(body) + 4 * ("/cut/" in url.path))
        for folder in HEADERS.keys() & url.path.split("/"):
            self.send_header(*HEADERS[folder])
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def host():
    with ThreadingHTTPServer(("127.0.0.1", 0), Bucket) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


@pytest.fixture
def aws(host, tmp_path):
    return {
        "AWS_ENDPOINT_URL": f"http://{host}",
        "AWS_ACCESS_KEY_ID": "test",
        "AWS_SECRET_ACCESS_KEY": "test",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": str(tmp_path / "none"),
        "AWS_SHARED_CREDENTIALS_FILE": str(tmp_path / "none"),
    }


def test_a_folder_gives_a_table_for_each_file(convex, load_paths, save):
    folder = save("orders.csv", ORDERS).parent
    save("people.jsonl", '{"email": "a"}\n{"email": "b"}\n')
    for other in ("notes.txt", ".hidden.csv", "~$orders.xlsx", "old/orders.csv"):
        save(other, "id\n7\n")
    for _ in range(2):
        said(load_paths(folder, "--key", "id", "--key", "people=email", "--verify"))
    assert convex.rows("orders", by="id") == ROWS
    assert convex.rows("people", by="email") == [{"email": "a"}, {"email": "b"}]


def test_one_broken_file_keeps_all_from_being_stored(convex, load_paths, save):
    paths = save("orders.csv", ORDERS), save("people.csv", "id\n1,2\n")
    assert "people.csv" in said(load_paths(*paths), 1)
    assert convex.rows("orders") == []


def test_an_overwrite_takes_a_tables_files_as_one_input(convex, load_paths, save):
    said(load_paths(save("orders.csv", "id,zip\n9,x\n")))
    folder = save("jan/a.csv", "id,zip\n1,10115\n").parent.parent
    save("feb/a.csv", "zip;id\n01234;2\n")
    pattern, flags = f"{folder}/*/*.csv", ["--mode", "overwrite"]
    assert "the same name" in said(load_paths(pattern, *flags), 1)
    said(load_paths(pattern, folder / "jan/a.csv", "--table", "orders", *flags))
    assert convex.rows("orders", by="id") == [{"id": 1, "zip": "10115"}, {"id": 2, "zip": "01234"}]
    assert "no file" in said(load_paths(f"{folder}/*.tsv", "--table", "orders", *flags), 1)


def test_a_key_in_two_files_is_named_by_both(convex, load_paths, save):
    first, second = save("a.csv", "id,n\n1,1\n"), save("b.csv", "id,n\n2,2\n1,3\n")
    words = said(load_paths(first, second, "--table", "orders", "--key", "id"), 1)
    assert f'line 3 of "{second}" has the key of line 2 of "{first}"' in words
    assert convex.rows("orders") == []


def test_an_error_cell_is_an_invalid_record(convex, load_paths, save):
    workbook = openpyxl.Workbook()
    for row in (["id", "n"], [1, 5], [2, "#DIV/0!"]):
        workbook.active.append(row)
    workbook.save(file := io.BytesIO())
    path = save("orders.xlsx", file.getvalue())
    assert "cell B3" in said(load_paths(path), 1)
    assert convex.rows("orders") == []
    config = convex.config(on_invalid_record="continue")
    result = load_paths(path, "--json", config=config)
    assert json.loads(result.stdout)["rejected"] == 1
    assert convex.rows("orders") == [{"id": 1, "n": 5}]


def test_a_signed_url_is_loaded_and_its_secrets_are_not_shown(convex, load_paths, host):
    url = f"http://me:pa55@{host}/shop/orders.csv?signature=t0ken"
    words = said(load_paths(url))
    assert convex.rows("orders", by="id") == ROWS
    for place, cause in (("cut", "cut short"), ("login", "web page"), ("gone", "status 404")):
        words += said(load_paths(url.replace("shop", f"shop/{place}"), "--mode", "overwrite"), 1)
        assert cause in words
    words += said(load_paths(f"{unused_url()}/orders.csv?signature=t0ken"), 1)
    words += said(load_paths(url.partition("@")[2]), 1)
    assert "t0ken" not in words and "pa55" not in words
    assert convex.rows("orders", by="id") == ROWS


def test_what_a_server_sends_in_place_of_the_file_is_not_appended(convex, load_paths, host):
    for place, cause in (("html", "web page"), ("api", "one JSON object"), ("gzip", "cut off")):
        assert cause in said(load_paths(f"http://{host}/shop/{place}/orders.csv"), 1)
    said(load_paths(f"http://{host}/shop/gzip/orders.csv.gz"))
    assert convex.rows("orders", by="id") == ROWS


def test_s3_objects_folders_and_patterns(convex, load_paths, aws):
    said(load_paths("s3://shop/orders.csv", "s3://shop/2026/", env=aws))
    assert convex.rows("orders", by="id") == ROWS
    assert [convex.rows(name) for name in ("jan", "feb", "mar")] == [[{"id": 1}], [{"id": 2}], []]
    said(load_paths("s3://shop/2026/**/*.csv", "--table", "months", env=aws))
    assert convex.rows("months", by="id") == [{"id": 2}, {"id": 3}]
    assert "cut short" in said(load_paths("s3://shop/cut/orders.csv", env=aws), 1)
    assert "NoSuchKey" in said(load_paths("s3://shop/gone.csv", env=aws), 1)
    assert convex.rows("orders", by="id") == ROWS


def test_files_of_one_run_refer_to_each_other(convex, load_paths, save):
    save("a_orders.csv", "id,person\n1,10\n2,\n")
    folder = save("people.csv", "id,name\n007,Ada\n10,Bo\n").parent
    said(load_paths(folder, "--key", "id", "--ref", "person=people"))
    ids = {row["id"]: row["_id"] for row in convex.deployment.rows("people")}
    assert [row["person"] for row in convex.rows("a_orders", by="id")] == [ids["10"], None]
    load([{"id": 3, "by": "007"}], "notes", references={"by": "people"}, config=convex.config())
    assert convex.rows("notes") == [{"id": 3, "by": ids["007"]}]
    assert '"persn"' in said(load_paths(folder, "--ref", "persn=people"), 1)
