"""What all the export routes share: their patience, their refusals and their selections."""

import json
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import count
from typing import Any, Generic, TypeVar

import msgspec

from connector_kit.catalog import StreamId
from connector_kit.convex import explain_refusal, not_convex
from connector_kit.errors import ConfigError, ConnectorError, TransientError
from connector_kit.http import HttpClient, HttpError, Reply
from connector_kit.reading.pages import Page, PageFile, Revision
from connector_kit.reading.progress import PositionAhead, PositionLost

T = TypeVar("T")

_PAGE_TIMEOUT_SECONDS = 330.0  # Convex itself gives up on a request after 300 s.
_AHEAD = frozenset({"InvalidDataSyncCursor", "InvalidListSnapshotCursor", "SnapshotTooNew"})
_EXPIRED = frozenset({"DataSyncCursorExpired", "InvalidWindowToReadDocuments", "SnapshotTooOld"})


class NoExport(ConfigError):
    """The deployment's plan does not include streaming export."""


class PositionInConflict(PositionLost):
    """A 409, which users have met after a restore. It does not say which table it is about."""


class ExportApi:
    """Raises `HttpError` as it comes. Callers put `explained` around what they do not handle."""

    def __init__(self, http: HttpClient) -> None:
        self.http = http
        self._page_policy = http.policy
        if not os.environ.get("CONNECTOR_TIMEOUT_SECONDS"):
            self._page_policy = replace(http.policy, timeout_seconds=_PAGE_TIMEOUT_SECONDS)

    def get(self, route: str, **arguments: object) -> Reply:
        return self.http.request("GET", f"/api/{route}", params=_params(arguments))

    def get_if_served(self, route: str) -> Reply | None:
        try:
            return self.get(route)
        except HttpError as error:
            if error.reply.status == 404:
                return None
            raise

    def post(self, route: str, arguments: Mapping[str, object]) -> Reply:
        return self.http.request("POST", f"/api/{route}", body=_body(arguments))

    def page(
        self,
        method: str,
        route: str,
        arguments: Mapping[str, object],
        head: type[T],
        decode: Callable[[bytes], list[Revision]],
    ) -> Page[T]:
        file = PageFile()
        try:
            self.http.request(
                method,
                f"/api/{route}",
                body=_body(arguments) if method == "POST" else None,
                params=_params(arguments) if method == "GET" else None,
                sink=file,
                policy=self._page_policy,
            )
        except BaseException:
            file.close()
            raise
        return Page(file, head, decode, lambda: self.understood(route))

    def parse(self, reply: Reply, shape: type[T]) -> T:
        try:
            return msgspec.json.decode(reply.body, type=shape)
        except (ValueError, msgspec.DecodeError):
            raise not_convex(self.http.host, reply) from None

    @contextmanager
    def understood(self, route: str) -> Iterator[None]:
        try:
            yield
        except (ValueError, RecursionError, msgspec.DecodeError):  # Its text can quote a document.
            raise TransientError(
                f"Convex at {self.http.host} answered {route} with something other than the page "
                "asked for. Run the sync again, and if it persists, check any proxy in between."
            ) from None

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except HttpError as error:
            reply = error.reply
            if reply.code in _AHEAD:
                raise PositionAhead(reply.code) from None
            if reply.code in _EXPIRED:
                raise PositionLost(reply.code) from None
            if reply.status == 409:
                raise PositionInConflict(reply.summary) from None
            explained = explain_refusal(error, self.http.host)
            if reply.code == "StreamingExportNotEnabled":
                raise NoExport(explained.message) from None
            raise explained from None


class Fresh(Generic[T]):
    """An answer from no earlier than the question. Threads that ask together share a request."""

    def __init__(self, fetch: Callable[[], T]) -> None:
        self._fetch = fetch
        self._lock = threading.Lock()
        self._ticks = count()
        self._latest: tuple[int, T] | None = None

    def get(self) -> T:
        asked = next(self._ticks)
        with self._lock:
            if self._latest is None or self._latest[0] < asked:
                self._latest = (next(self._ticks), self._fetch())
            return self._latest[1]


def selection(tables: Iterable[StreamId], *, ids_only: bool = False) -> dict[str, Any]:
    """In the short spelling, as servers from before July 2026 ignore `included` and `excluded`."""
    columns = {"_other": "excl", "_id": "incl"} if ids_only else {"_other": "incl"}
    components: dict[str, dict[str, object]] = {}
    for component, name in tables:
        components.setdefault(component or "", {"_other": "excl"})[name] = columns
    return {"_other": "excl", **components}


def stuck(what: str) -> ConnectorError:
    return ConnectorError(
        f"Convex says that {what} goes on, but its cursor has stopped moving. Run the sync again "
        "to resume it. If that persists, check for a proxy that caches replies, or ask Convex."
    )


def _params(arguments: Mapping[str, object]) -> dict[str, str]:
    return {name: str(value) for name, value in arguments.items() if value is not None}


def _body(arguments: Mapping[str, object]) -> bytes:
    given = {name: value for name, value in arguments.items() if value is not None}
    return json.dumps(given).encode()
