"""Convex's import routes."""

import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import IO, Any, NamedTuple, Protocol

import msgspec

from connector_kit.catalog import KeyPaths
from connector_kit.convex import connect, explain_refusal, not_convex
from connector_kit.errors import ConfigError, ConnectorError, TransientError
from connector_kit.http import HttpError, Reply
from connector_kit.output import Output
from connector_kit.retry import AttemptFailed, RetryPolicy
from destination_ingress.records import Json
from destination_ingress.targets.convex.deployment.dialects import INGRESS, STREAMING_IMPORT
from destination_ingress.targets.convex.deployment.throttle import Demand, Throttle
from destination_ingress.targets.convex.deployment.write_cost import TableWrite as TableWrite
from destination_ingress.targets.convex.plan.values import KEYED_WEIGHT
from destination_ingress.targets.convex.settings import ConvexSettings

_FIRST_POLL_SECONDS = 0.02
_LONGEST_POLL_SECONDS = 5.0
_FIRST_PROGRESS_SECONDS = 3.0  # The index of a new table is ready sooner, and is no news.
_PROGRESS_SECONDS = 15.0
_LONGER_THAN_THE_SERVER_SECONDS = 330.0  # The server itself gives up after 300.
_ROWS_PER_PART = 1000  # Even as deletes, which are two messages, they fit one transaction.
_json = msgspec.json.encode

OnRetry = Callable[[AttemptFailed], None]


class Write(NamedTuple):
    tables: frozenset[str]
    body: bytes
    demand: Demand


class Fence(Protocol):
    """What stops the writes of a run that has lost its lock."""

    rows: TableWrite  # They go first in each request.

    def check(self, *, is_in_doubt: bool = False) -> None:
        """Raises if the lock is lost."""


class ImportApi:
    def __init__(self, settings: ConvexSettings, output: Output, policy: RetryPolicy) -> None:
        policy = replace(policy, not_ready_seconds=settings.index_wait_minutes * 60)
        self.dialect = INGRESS if settings.api == "ingress" else STREAMING_IMPORT
        self._settings = settings
        self._output = output
        self.policy = policy
        # Clearing or replacing a table can take as long as the server allows.
        timeout = max(policy.timeout_seconds, _LONGER_THAN_THE_SERVER_SECONDS)
        self._patient_policy = replace(policy, timeout_seconds=timeout)
        self.http = connect(settings, client=self.dialect.client, output=output, policy=policy)
        self.throttle = Throttle(settings, output.warn, policy)
        self.fence: Fence | None = None
        self._existing: set[str] = set()
        self._indexed: set[str] = set()  # Of our own tables.
        # Two requests that each create a table conflict, even when the tables differ.
        self._creating = threading.Lock()

    def connect(self) -> dict[str, Any]:
        """Prove the key, settle the dialect, and return the declared schema. Writes nothing."""
        try:
            if self.dialect.is_current:
                try:
                    return self._get_schema()
                except HttpError as error:
                    if error.reply.status != 404 or self._settings.api != "auto":
                        raise
                self.dialect = INGRESS
            self._indexes_ready([])
        except HttpError as error:
            if error.reply.status == 404 and self._settings.api != "auto":
                raise ConfigError(
                    f'{self.http.host} does not serve the API "{self._settings.api}" (HTTP 404). '
                    'Check deployment_url, and set api to "auto".'
                ) from None
            known = explain_refusal(error, self.http.host)
            if known is error and not error.reply.code:  # Convex's own errors all have one.
                known = not_convex(self.http.host, error.reply, error.words)
            raise known from None
        return {}

    def declared_schema(self) -> dict[str, Any]:
        with self._explaining():
            return self._get_schema() if self.dialect.is_current else {}

    def measure_round_trip(self) -> None:
        """Time a request that asks for no work, on the connection that `connect` left open."""
        if self._indexed:  # Asking for those was just such a request.
            return
        once = replace(self.policy, deadline_seconds=0.0)
        with suppress(ConnectorError):  # The first write will meet the same, and explain it.
            self._indexes_ready([], once)

    def add_indexes(self, keys: Mapping[str, KeyPaths]) -> None:
        """Add the key indexes, which creates their tables, and wait until they are built."""
        with self._explaining():
            with self._creating:
                self._call("PUT", "add_primary_key_indexes", _json({"indexes": keys}))
            self._existing.update(keys)
            self._wait_for_indexes(list(keys))

    def ensure_indexes(
        self, keys: Mapping[str, KeyPaths], policy: RetryPolicy | None = None
    ) -> None:
        """For our own tables, whose keys never change: one request if they are all there."""
        if lacking := {name: keys[name] for name in self.lacking_indexes(keys, policy)}:
            self.add_indexes(lacking)
            self._indexed.update(lacking)

    def lacking_indexes(
        self, tables: Iterable[str], policy: RetryPolicy | None = None
    ) -> list[str]:
        """Those of our own tables that may have none. Writes nothing."""
        unknown = [table for table in tables if table not in self._indexed]
        with suppress(HttpError):
            if unknown and self._indexes_ready(unknown, policy):
                self._existing.update(unknown)
                self._indexed.update(unknown)
                return []
        return unknown

    def clear(self, tables: list[str]) -> None:
        def unless_it_may_land_later(failure: AttemptFailed) -> None:
            if failure.may_still_run:
                raise TransientError(
                    f"{failure.reason}, for a request to clear {table_list(tables)}. It is not "
                    "sent again, since the first could still arrive and remove this sync's rows. "
                    "Wait five minutes, and run the sync again."
                )

        body = _json({self.dialect.table_names_key: tables})
        with self._explaining():
            self._call(
                "PUT",
                "clear_tables",
                body,
                policy=self._patient_policy,
                on_retry=unless_it_may_land_later,
            )
        self._existing.update(tables)

    def build_write(
        self, tables: Sequence[TableWrite], receipts: Sequence[TableWrite] = ()
    ) -> Write:
        """The first of `receipts` goes before the rows, and the rest after them."""
        before = [*([self.fence.rows] if self.fence else []), *receipts[:1]]
        body, sizes = self._body([*before, *tables, *receipts[1:]])
        # A transaction has room for our few rows beside a full request.
        sizes = sizes[len(before) :][: len(tables)]
        weight, json_bytes = sum(each for each, _ in sizes), sum(each for _, each in sizes)
        demand = self.throttle.measure(tables, weight=weight, json_bytes=json_bytes)
        return Write(frozenset(rows.table for rows in tables), body, demand)

    def _body(self, tables: Sequence[TableWrite]) -> tuple[bytes, list[tuple[int, int]]]:
        """With the weight and the bytes of JSON of each of `tables`."""
        dialect = self.dialect
        modes: dict[str, dict[str, Any]] = {}
        parts, sizes = [], []
        for name, key, documents in tables:
            modes[name] = {dialect.json_schema_key: {}}  # Required, though never read.
            if key:
                modes[name][dialect.primary_key_key] = key
            head = f'{{"{dialect.table_name_key}":"{name}","data":'.encode()
            between = b"}," + head
            entries = between.join(documents)
            messages = entries.replace(b"\n", between)
            parts += [head, messages, b"},"]
            count = len(documents) + (len(messages) - len(entries)) // (len(between) - 1)
            json_bytes = len(entries) - (len(documents) - 1) * len(between)
            sizes.append((count * (KEYED_WEIGHT if key else 1), json_bytes))
        opening = _json({dialect.tables_key: modes})[:-1] + b',"messages":['
        return b"".join([opening, *parts[:-1], b"}]}"]), sizes

    def write_unpaced(
        self, tables: Sequence[TableWrite], policy: RetryPolicy | None = None
    ) -> None:
        """A few rows of our own, which neither wait for their turn nor get the fence's rows."""
        if tables := [rows for rows in tables if rows.documents]:
            with self._explaining():
                self._call("POST", self.dialect.write_route, self._body(tables)[0], policy=policy)

    def write_in_parts(self, table: str, key: KeyPaths, documents: Iterable[Json]) -> None:
        """Write any number of rows, in order, in as many requests as the limits ask for."""
        part: list[Json] = []
        size, most_bytes = 0, self.throttle.upper_limits.bytes_per_request
        for document in documents:
            is_full = len(part) >= _ROWS_PER_PART
            if is_full or (part and size + len(document) > most_bytes):
                self._write_or_halve(TableWrite(table, key, part))
                part, size = [], 0
            part.append(document)
            size += len(document)
        if part:
            self._write_or_halve(TableWrite(table, key, part))

    def write(
        self, write: Write, on_retry: OnRetry | None = None, body: Callable[[], bytes] | None = None
    ) -> None:
        """`body` gives that of each attempt, where they differ."""
        if not self._existing >= write.tables:
            with self._creating:
                if not self._existing >= write.tables:
                    self._post(write, on_retry, body)
                    self._existing |= write.tables
                    return
        self._post(write, on_retry, body)

    def post_to_import(self, route: str, body: object = None, **options: Any) -> Reply:
        """One of the routes of an upload in parts. `body` is bytes, or a value for JSON."""
        content = body if isinstance(body, bytes | None) else _json(body)
        kind = {"Content-Type": "application/octet-stream"} if isinstance(body, bytes) else {}
        with self._explaining():
            reply = self.http.request(
                "POST", f"/api/{route}", body=content, headers=kind, **options
            )
        if not reply.is_empty_or_json:
            raise not_convex(self.http.host, reply)
        return reply

    def cancel_import(self, import_id: str, policy: RetryPolicy | None = None) -> None:
        """After this it has either been swapped in, or never will be."""
        try:
            body = _json({"importId": import_id})
            self.http.request("POST", "/api/cancel_import", body=body, policy=policy)
        except HttpError as error:
            if error.reply.code not in ("CannotCancelImport", "ImportNotFound"):
                raise explain_refusal(error, self.http.host) from None

    def replace_table(self, arguments: dict[str, str], file: IO[bytes], on_retry: OnRetry) -> Any:
        """Swap in a table of these documents. Returns the server's count of them."""
        with self._explaining():
            reply = self.http.request(
                "POST",
                "/api/import",
                params=arguments,
                body=file,
                headers={"Content-Type": "application/octet-stream"},
                policy=self._patient_policy,
                on_retry=on_retry,
            )
        return reply.fields.get("numWritten")

    def _write_or_halve(self, rows: TableWrite) -> None:
        write, count = self.build_write([rows]), len(rows.documents)
        if count == 1 or not self.throttle.is_too_large(write.demand):
            try:
                self.write(write)
                return
            except HttpError as error:
                if count == 1 or error.reply.status != 413:
                    raise
        for half in (rows.documents[: count // 2], rows.documents[count // 2 :]):
            self._write_or_halve(rows._replace(documents=half))

    def _post(
        self, write: Write, on_retry: OnRetry | None, body: Callable[[], bytes] | None
    ) -> None:
        def after_a_failure(failure: AttemptFailed) -> None:
            if self.fence:  # Convex gives a fenced request the same 500 as any other fault.
                self.fence.check(is_in_doubt=failure.status == 500)
            if on_retry:
                on_retry(failure)

        if self.fence:
            self.fence.check()
        with self._explaining(), self.throttle.attempts(write.demand) as start_attempt:
            options = {"before_attempt": start_attempt, "on_retry": after_a_failure}
            self._call("POST", self.dialect.write_route, body or write.body, **options)

    def _get_schema(self) -> dict[str, Any]:
        reply = self._call("GET", "get_schema")
        if reply.body.strip() != b"null" and "tables" not in reply.fields:
            raise not_convex(self.http.host, reply)
        self.throttle.note_schema(reply.fields)
        return reply.fields

    def _indexes_ready(self, tables: list[str], policy: RetryPolicy | None = None) -> bool:
        body = _json({"tables": tables})
        reply = self._call("GET", "primary_key_indexes_ready", body, policy=policy)
        if "indexesReady" not in reply.fields:
            raise not_convex(self.http.host, reply)
        return reply.fields["indexesReady"] is True

    def _wait_for_indexes(self, tables: list[str]) -> None:
        clock, minutes = self.policy.clock, self._settings.index_wait_minutes
        start = clock()
        next_report = start + _FIRST_PROGRESS_SECONDS
        pause = _FIRST_POLL_SECONDS
        while not self._indexes_ready(tables):
            waited = clock() - start
            if waited >= minutes * 60:
                raise TransientError(
                    f"Convex was still building the primary key index of {table_list(tables)} "
                    f"after {minutes:g} minutes. Run the sync again later, or raise "
                    "index_wait_minutes."
                )
            if clock() >= next_report:
                next_report = clock() + _PROGRESS_SECONDS
                self._output.info(
                    f"Waiting for the primary key index of {table_list(tables)} "
                    f"({waited:.0f} s so far)."
                )
            self.policy.sleep(min(pause, minutes * 60 - waited))
            pause = min(pause * 2, _LONGEST_POLL_SECONDS)

    def _call(
        self,
        method: str,
        route: str,
        body: bytes | Callable[[], bytes] | None = None,
        **options: Any,
    ) -> Reply:
        headers = {"Convex-Client": self.dialect.client}
        path = self.dialect.root + route
        start = self.policy.clock()
        reply = self.http.request(method, path, body=body, headers=headers, **options)
        self.throttle.note_round_trip(self.policy.clock() - start)
        if not reply.is_empty_or_json:
            raise not_convex(self.http.host, reply)
        return reply

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except HttpError as error:
            raise explain_refusal(error, self.http.host) from None


def table_list(tables: Collection[str]) -> str:
    shown = ", ".join(f'"{table}"' for table in sorted(tables)[:5])
    more = f" and {len(tables) - 5} more" if len(tables) > 5 else ""
    return f"table{'s' * (len(tables) > 1)} {shown}{more}"
