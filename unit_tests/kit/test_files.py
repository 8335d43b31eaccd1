import errno
import json
import tempfile

import pytest

from connector_kit.errors import ConnectorError
from connector_kit.files import read_json, writing
from connector_kit.output import explain


@pytest.mark.parametrize(
    ("number", "path", "expected"),
    [
        (errno.ENOSPC, "out/bad.jsonl", r'the rows to "out/bad.jsonl": Oh. Make room'),
        (errno.ENOSPC, None, f'file in "{tempfile.gettempdir()}": Oh. Make room.*TMPDIR'),
        (errno.EMFILE, None, "Oh. Raise the limit on open files"),
        (errno.EACCES, "bad.jsonl", "Oh. Check that its folder"),
    ],
)
def test_a_failed_write_names_the_file_and_fitting_advice(number, path, expected):
    with pytest.raises(ConnectorError, match=expected), writing("the rows", path):
        raise OSError(number, "Oh")


def test_an_unforeseen_failure_names_its_file_too():
    assert '"a.db": No space' in explain(OSError(errno.ENOSPC, "No space", "a.db")).message


def test_columns_that_only_look_equal_keep_their_own_schemas(tmp_path):
    columns = [{"type": ["number"], "const": value} for value in (1, 1.0, True, 0.0, -0.0, 1)]
    (path := tmp_path / "catalog.json").write_text(json.dumps(columns))
    assert json.dumps(read_json(str(path), "catalog")) == json.dumps(columns)
