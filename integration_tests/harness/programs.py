"""Other people's programs, each in a virtualenv of its own in the cache."""

import fcntl
import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

# Outside the checkout, so that a fresh clone finds it filled.
_USERS_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute()
CACHE = _USERS_CACHE / "destination-ingress-tests"
UV = [sys.executable, "-m", "uv"]


def missing(reason):
    """Skip a test for lack of something, except under .ci/run, which must run them all."""
    (pytest.fail if os.environ.get("CONNECTOR_TESTS_SKIP_NOTHING") else pytest.skip)(reason)


@contextmanager
def cached(name):
    """Yield a folder in the cache and whether it still has to be filled; one filler at a time."""
    CACHE.mkdir(parents=True, exist_ok=True)
    folder = CACHE / re.sub(r"[^\w.]+", "-", name)
    done = CACHE / f"{folder.name}.done"
    with (CACHE / f"{folder.name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield folder, not (done.exists() and folder.exists())
        done.touch()


def virtualenv(requirement, *more, newest_python=(3, 13)):
    """The bin folder of a virtualenv that holds `requirement`."""
    version = ".".join(map(str, min(sys.version_info[:2], newest_python)))
    with cached(f"{requirement}-py{version}") as (folder, empty):
        if empty or not (folder / "bin" / "python").exists():
            python = sys.executable if sys.version_info[:2] <= newest_python else version
            create = [*UV, "venv", "-q", "--clear", "--no-python-downloads", "-p", python, folder]
            if subprocess.run(create).returncode:
                missing(f"{requirement} needs Python {version}, which is not installed")
            install = [*UV, "pip", "install", "-q", "-p", folder]
            subprocess.run([*install, requirement, *more], check=True)
    return folder / "bin"
