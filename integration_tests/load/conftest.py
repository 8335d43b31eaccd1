import pytest

from integration_tests.harness.process import DESTINATION, arguments, run


@pytest.fixture
def load_paths(convex, tmp_path):
    def load_paths(*given, config=None, env=None):
        flags = arguments(tmp_path, config=config or convex.config())
        return run([*DESTINATION, "load", *map(str, given), *flags], b"", env)

    return load_paths


@pytest.fixture
def save(tmp_path):
    def save(name, content):
        (path := tmp_path / "data" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.fixture
def load(load_paths, save):
    def load(content, *flags, name="orders.csv", config=None):
        return load_paths(save(name, content), *flags, config=config)

    return load
