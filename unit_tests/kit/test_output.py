import json

import pytest

from connector_kit.errors import ConfigError
from connector_kit.output import Output


def test_secrets_are_masked_in_logs_traces_and_statuses():
    lines = []
    output = Output(lines.append)
    output.hide(["hunter2"])

    def check():
        raise ConfigError("hunter2 is wrong")

    output.warn("hunter2")
    output.failure(ConfigError("hunter2"))
    output.connection_status(check)
    assert [(b"****" in line, b"hunter2" in line) for line in lines] == [(True, False)] * 3


def test_an_unexpected_error_is_reported_without_its_text():
    lines = []
    Output(lines.append).failure(KeyError("a record's value"))
    assert b"KeyError" in lines[0]
    assert b"value" not in lines[0]


def test_a_message_after_an_interrupted_write_starts_a_new_line():
    written = []

    def write(data):
        written.append(data if written else data[:5])
        if len(written) == 1:
            raise KeyboardInterrupt

    output = Output(write)
    with pytest.raises(KeyboardInterrupt):
        output.info("first" * 1000)
    output.info("second")
    assert json.loads(b"".join(written).splitlines()[-1])["log"]["message"] == "second"
