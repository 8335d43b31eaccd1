"""An Airbyte source that we run ourselves: its `spec`, `discover` and `read`."""

import json
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any, Self

from connector_kit.catalog import Stream, parse_catalog
from connector_kit.errors import ConfigError, ConnectorError, TransientError, printable
from connector_kit.output import Output
from connector_kit.retry import seconds_in
from destination_ingress.sources.airbyte.commands import parse_command
from destination_ingress.sources.airbyte.config_file import ConfigFile
from destination_ingress.sources.airbyte.lines import UnreadableLine
from destination_ingress.sources.airbyte.pipe import MessageReading
from destination_ingress.sources.airbyte.process import SourceProcess
from destination_ingress.sources.airbyte.relay import Relay
from destination_ingress.sources.base import Block, End, Outcome, Reading, Source

_DISCOVER_SECONDS = 600.0  # Thousands of tables take minutes.


class Program(Source):
    """A context manager. On leaving it, no process of the source still runs."""

    _catalog: Any

    def __init__(
        self,
        command: str,
        config: str | Mapping[str, Any] | None,
        output: Output,
        *,
        is_verbose: bool = False,
    ) -> None:
        """`config` is a path or the values. None is for a source whose spec requires nothing."""
        self._config = ConfigFile({} if config is None else config, output)
        self._command = parse_command(command, output)
        self._output = output
        self._is_verbose = is_verbose
        self._cleanup = ExitStack()
        if config is None:
            _refuse_required_fields(self._ask("spec", "SPEC"))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def discover(self) -> str:
        """Its CATALOG message."""
        return json.dumps(self._ask("discover", "CATALOG"))

    def choose(self, catalog: Any) -> None:
        """Its streams become those of this configured catalog."""
        self._catalog = catalog
        # Generation ids are the platform's way to ask for a refresh, and would ask for one nightly.
        self.streams = [
            replace(stream, minimum_generation_id=None, deployment_url=self._config.deployment_url)
            for stream in parse_catalog(catalog)
        ]

    def read(self, state: str | None = None) -> Reading:
        """The program starts when the reading is opened."""
        files = {"catalog": json.dumps(self._catalog)} | ({"state": state} if state else {})
        return _Reading(lambda: self._start("read", **files), self.streams, self._output.warn)

    def _ask(self, action: str, kind: str) -> dict[str, Any]:
        """The one message that the action is run for."""
        limit = seconds_in("CONNECTOR_DISCOVER_SECONDS", _DISCOVER_SECONDS)
        process, answer, is_late = self._start(action), None, threading.Event()

        def give_up() -> None:
            is_late.set()
            process.terminate()

        timer = threading.Timer(limit, give_up)
        timer.daemon = True
        timer.start()
        try:
            for block in process.output():
                answer = _message_in(block, kind) or answer
        except UnreadableLine as complaint:
            raise ConfigError(f"A line from the source's `{action}` {complaint}.") from None
        except ConnectorError:
            if not is_late.is_set():
                raise
        finally:
            timer.cancel()
            process.stop()
        if is_late.is_set():
            raise TransientError(
                f"The source's `{action}` did not end within {limit:g} s, and was stopped. Check "
                "that the source can reach its service, or allow more time with the environment "
                "variable CONNECTOR_DISCOVER_SECONDS."
            )
        if answer is None:
            raise process.relay.failure(f"printed no {kind} message for `{action}`")
        return answer

    def _start(self, action: str, **files: str) -> SourceProcess:
        config = {} if action == "spec" else {"config": self._config.for_source()}
        relay = Relay(self._config, self._output, is_verbose=self._is_verbose)
        process = SourceProcess(self._command, action, {**config, **files}, relay)
        self._cleanup.callback(process.stop)
        return process


class _Reading(Reading):
    """Unlike a pipe's, its failure is known: we have the exit code."""

    _process: SourceProcess
    _messages: MessageReading

    def __init__(
        self, start: Callable[[], SourceProcess], streams: list[Stream], warn: Callable[[str], None]
    ) -> None:
        self._start = start
        self._streams = streams
        self._warn = warn

    def open(self, wake: Callable[[], None]) -> None:
        self._process = self._start()
        self._messages = MessageReading(self._process.output(), self._streams, self._warn)
        self._messages.open(wake)

    def take(self) -> Block | End | None:
        piece = self._messages.take()
        if isinstance(piece, End) and not piece.error and (error := self._failure(piece)):
            return End(Outcome.FAILED, error)
        return piece

    def close(self) -> None:
        self._messages.close()
        self._process.stop()

    def _failure(self, end: End) -> ConnectorError | None:
        """Of a source that exited with 0."""
        relay = self._process.relay
        if end.outcome is Outcome.FAILED:
            cut = ", ".join(s.label for s in self._streams if end.streams[s.id] is Outcome.FAILED)
            return relay.failure(f"did not finish stream {cut}, though it exited with 0")
        if not relay.has_seen_a_message and any(stream.replaces_rows for stream in self._streams):
            return ConfigError(
                "The source exited with 0 but printed no Airbyte message, so nothing was "
                "overwritten. Check that --source is the source's own command."
            )
        return None


def _message_in(block: bytes, kind: str) -> dict[str, Any] | None:
    for line in block.split(b"\n"):
        if f'"{kind}"'.encode() in line:
            with suppress(ValueError, RecursionError):
                message = json.loads(line.decode("utf-8-sig", errors="replace"))
                if isinstance(message, dict) and message.get("type") == kind:
                    return message
    return None


def _refuse_required_fields(message: dict[str, Any]) -> None:
    match message:
        case {"spec": {"connectionSpecification": {"required": [_, *_]} as schema}}:
            fields = schema.get("properties") or {}
            lines = [f"  {_describe(str(n), fields.get(n) or {})}" for n in schema["required"]]
            raise ConfigError(
                "The source needs a config. Give --source-config a JSON file with these fields:\n"
                + "\n".join(lines)
            )


def _describe(name: str, field: dict[str, Any]) -> str:
    kind = field.get("type") or "any"
    choices = [option.get("title") for option in field.get("oneOf", ())] or field.get("enum")
    examples = field.get("examples")
    example = field.get("default", examples[0] if isinstance(examples, list) and examples else None)
    parts = [
        f"{name} ({' or '.join(kind) if isinstance(kind, list) else kind})",
        field.get("title") or field.get("description"),
        choices and f"one of {', '.join(map(str, choices))}",
        example is not None and f"such as {json.dumps(example)}",
    ]
    return "; ".join(printable(str(part)) for part in parts if part)
