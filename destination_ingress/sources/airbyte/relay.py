"""What a source prints beside its records: warnings, errors, plain text and a new config."""

import codecs
import re
from typing import Any

import msgspec

from connector_kit.errors import ConfigError, ConnectorError, TransientError, printable
from connector_kit.output import Output
from destination_ingress.sources.airbyte.config_file import ConfigFile

# A line that starts as nearly every source starts a record costs us no second look.
_OTHER_LINES = re.compile(rb'\n(?!\{"type": ?"(?:RECORD|STATE)")([^\n]+)')
# Python's and Java's, less the line that names the error.
_STACK_TRACE = re.compile(r"\s|Traceback \(most|During handling of|The above exception was")
_FAILURES = {kind.failure_type: kind for kind in (ConfigError, TransientError)}
_LONGEST_LINE = 2000
_MOST_HELD = 20
# The CDK ends its account of a failed request with both bodies and the response's headers.
_EXCHANGE = re.compile(r" Request \(body\): .*")


class _NewConfig(msgspec.Struct):
    config: msgspec.Raw


class _Control(msgspec.Struct, rename="camel"):
    connector_config: _NewConfig | None = None


class _Message(msgspec.Struct):
    type: str
    log: dict[str, Any] | None = None
    trace: dict[str, Any] | None = None
    control: _Control | None = None


_decode = msgspec.json.Decoder(_Message).decode


class Relay:
    """Of one process. It works on the threads that read the pipes, ahead of the pipeline."""

    def __init__(self, config: ConfigFile, output: Output, *, is_verbose: bool = False) -> None:
        self.has_seen_a_message = False
        self._output = output
        self._config = config
        self._is_verbose = is_verbose
        self._first_error: tuple[type[ConnectorError], str] | None = None
        self._first_cause = ""
        self._last_words = ""
        # A source that fails says why many times over, and our own error does once. So these wait.
        self._held: list[str] = []

    def pass_on_stdout(self, block: bytes) -> None:
        self.has_seen_a_message = self.has_seen_a_message or b'"type"' in block
        for found in _OTHER_LINES.findall(b"\n" + block):
            line = found.strip().removeprefix(codecs.BOM_UTF8)
            try:
                self._pass_on(_decode(line))
            except (msgspec.DecodeError, ValueError, RecursionError):
                if b"{" not in line:  # Otherwise it could hold a record, or a config.
                    self.pass_on_text(line)

    def pass_on_text(self, line: bytes) -> None:
        if self._is_shown(text := line.decode(errors="replace").rstrip()):
            safe = self._safe(text)
            self._last_words = safe.removeprefix("Error: ")
            if text.startswith("Error: "):
                self._hold(self._last_words)
            else:
                self._output.info(f"source: {safe}")

    def release(self, failure: ConnectorError | None = None) -> None:
        """The source has ended."""
        held, self._held = self._held, []
        if failure and self._first_error:
            return
        for text in dict.fromkeys(held):
            if not (failure and text.strip().rstrip(".") in failure.message):
                self._output.warn(f"source: {text}")

    def failure(self, how: str) -> ConnectorError:
        """`how` completes "The source ..."."""
        kind, reason = self._first_error or (ConnectorError, self._last_words)
        cause = f" It said: {reason.strip().rstrip('.')}." if reason else ""
        return kind(f"The source {how}.{cause} Mend that, and run the sync again.")

    def _hold(self, text: str) -> None:
        self._held.append(text)
        if self._is_verbose or len(self._held) > _MOST_HELD:
            self.release()

    def _pass_on(self, message: _Message) -> None:
        match message:
            case _Message(type="LOG", log={"level": str(level), "message": str(text)}):
                self._pass_on_log(level, text)
            case _Message(type="TRACE", trace={"type": "ERROR", "error": dict(error)}):
                self._pass_on_error(error)
            case _Message(type="CONTROL", control=_Control(connector_config=_NewConfig(config))):
                self._config.save(bytes(config))

    def _pass_on_log(self, level: str, text: str) -> None:
        is_error = level in ("ERROR", "FATAL")
        if not (is_error or level == "WARN" or self._is_verbose):
            return
        lines = list(filter(self._is_shown, text.strip().splitlines()))
        first, *rest = map(self._safe, lines or [""])
        if is_error:
            self._last_words = first
            for line in (first, *rest):
                self._hold(line)
            return
        (self._output.warn if level == "WARN" else self._output.info)(f"source: {first}")
        for line in rest:
            self._output.info(f"source: {line}")

    def _pass_on_error(self, error: dict[str, Any]) -> None:
        text, detail = (
            self._safe(str(error.get(name) or "")) for name in ("message", "internal_message")
        )
        # The CDK's own message is often just "Something went wrong in the connector."
        reason = text if detail in text else f"{text} ({detail})"
        if self._first_error is None:
            kind = _FAILURES.get(str(error.get("failure_type")), ConnectorError)
            self._first_error, self._first_cause = (kind, reason), detail or text
        if self._first_cause in reason:  # The CDK's last error quotes those before it.
            self._hold(reason)
        else:
            self._output.warn(f"source: {reason}")

    def _is_shown(self, line: str) -> bool:
        return bool(line.strip()) and (self._is_verbose or not _STACK_TRACE.match(line))

    def _safe(self, text: str) -> str:
        # Masked first, since a secret that is cut or escaped would no longer match.
        masked = self._config.mask.apply(self._output.mask(text))
        masked = masked if self._is_verbose else _EXCHANGE.sub("", masked)
        return printable(masked.expandtabs(4), _LONGEST_LINE)
