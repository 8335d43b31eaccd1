"""A source's config file, which the source may ask us to change, as when a token rotates."""

import errno
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import msgspec

from connector_kit.errors import ConfigError, quoted
from connector_kit.files import read_json, writing
from connector_kit.output import Output
from connector_kit.whole_file import replace_file

# A file that is mounted by itself, or lies in a locked folder, can still be written in place.
_CANNOT_BE_REPLACED = (errno.EBUSY, errno.EACCES, errno.EPERM, errno.EROFS)
_SECRET_NAME = re.compile(
    r"(token|secret|password|passphrase|credentials(_json)?|(api|access|private|secret)_?key)$",
    re.IGNORECASE,
)


class ConfigFile:
    def __init__(self, path: str, output: Output) -> None:
        self._name = quoted(path)
        self._path = Path(path).absolute()
        self._output = output
        self._values = read_json(path, "source config")
        if not isinstance(self._values, dict):
            raise ConfigError(f"The source config file {self._name} must hold a JSON object.")
        output.hide(_secrets(self._values))

    def path_for_source(self, private_folder: Path) -> Path:
        """The file itself, or a copy if it is a pipe, is not plain UTF-8, or is out of date."""
        with suppress(OSError, ValueError):
            if self._is_a_file() and json.loads(self._path.read_text("utf-8")) == self._values:
                return self._path
        copy = private_folder / "config.json"
        with writing("the source's config"):
            replace_file(copy, json.dumps(self._values).encode())
        return copy

    def save(self, config: bytes) -> None:
        values = json.loads(config)
        if not isinstance(values, dict) or values == self._values:
            return
        self._output.hide(_secrets(values))
        self._values = values
        if problem := self._write(msgspec.json.format(config) + b"\n"):
            self._output.warn(
                f"The source sent a new config, which cannot be saved to {self._name}: {problem}. "
                "If it held a rotated token, the next run may be refused. Give --source-config a "
                "file that can be written to."
            )
        else:
            self._output.info(f"The source sent a new config, which is saved to {self._name}.")

    def _write(self, content: bytes) -> str | None:
        """Returns what went wrong."""
        if not self._is_a_file():
            return "it is not a file"
        try:
            replace_file(self._path, content)
        except OSError as error:
            if error.errno not in _CANNOT_BE_REPLACED:
                return error.strerror
            try:
                self._path.write_bytes(content)
            except OSError as second_error:
                return second_error.strerror
        return None

    def _is_a_file(self) -> bool:
        # /dev/stdin and /dev/fd/3 mean something else in the source's process.
        is_descriptor = str(self._path).startswith(("/dev/std", "/dev/fd/", "/proc/"))
        return self._path.is_file() and not is_descriptor


def _secrets(value: object, name: str = "") -> Iterator[str]:
    if isinstance(value, dict):
        for key, child in value.items():
            yield from _secrets(child, key)
    elif isinstance(value, list):
        for child in value:
            yield from _secrets(child, name)
    elif isinstance(value, str) and _SECRET_NAME.search(name):
        yield value
