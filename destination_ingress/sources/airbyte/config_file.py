"""A source's config file, which the source may ask us to change, as when a token rotates."""

import errno
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from connector_kit.errors import ConfigError, quoted
from connector_kit.files import read_json
from connector_kit.output import Output
from connector_kit.whole_file import replace_file
from destination_ingress.sources.airbyte.masking import Mask

# A file that is mounted by itself, or lies in a locked folder, can still be written in place.
_CANNOT_BE_REPLACED = (errno.EBUSY, errno.EACCES, errno.EPERM, errno.EROFS)


class ConfigFile:
    def __init__(self, config: str | Mapping[str, Any], output: Output) -> None:
        """`config` is a path, or values that have no file."""
        self.mask = Mask()
        self._output = output
        if isinstance(config, str):
            self._name, self._path = quoted(config), Path(config).absolute()
            self._values = read_json(config, "source config")
        else:
            self._name, self._path, self._values = "a file", Path(os.devnull), dict(config)
        if not isinstance(self._values, dict):
            raise ConfigError(f"The source config file {self._name} must hold a JSON object.")
        self.mask.add(self._values)

    @property
    def deployment_url(self) -> str | None:
        """Both our Convex source and the published one have this field."""
        url = self._values.get("deployment_url")
        return url if isinstance(url, str) else None

    def for_source(self) -> Path | str:
        """The file itself, or the text if it is a pipe, is not plain UTF-8, or is out of date."""
        with suppress(OSError, ValueError):
            if self._is_a_file() and json.loads(self._path.read_text("utf-8")) == self._values:
                return self._path
        return json.dumps(self._values)

    def save(self, config: bytes) -> None:
        values = json.loads(config)
        if not isinstance(values, dict) or values == self._values:
            return
        self.mask.add(values)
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
            return "--source-config is not a regular file"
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
