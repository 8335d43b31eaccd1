"""A source from PyPI, installed once in a virtual environment of its own."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Mapping
from importlib.metadata import Distribution, distributions
from pathlib import Path

from filelock import FileLock

from connector_kit.errors import ConfigError, printable, quoted
from connector_kit.files import writing
from connector_kit.output import Output

_REQUIREMENT = re.compile(r"([a-z0-9][a-z0-9._-]{0,99})(?:==([a-z0-9.+!]{1,40}))?")
_LAYOUT = "v1"  # Of the cache.


def installed_program(requirement: str, variables: Mapping[str, str], output: Output) -> Path:
    if not (parts := _REQUIREMENT.fullmatch(requirement.lower())):
        raise ConfigError(
            "Name a package, as in --source pypi:airbyte-source-stripe, or with a version as in "
            "pypi:airbyte-source-stripe==5.0.0."
        )
    name, version = parts.groups()
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute()
    python = f"python{sysconfig.get_python_version()}"
    folder = cache / "destination-ingress" / _LAYOUT / python / f"{name}@{version or 'any'}"
    paths = sysconfig.get_paths("venv", {"base": str(folder), "platbase": str(folder)})
    scripts, finished = Path(paths["scripts"]), folder / "installed"
    with writing("the source's environment", str(folder)):
        folder.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{folder}.lock"):
            # Its interpreter is a link, which dangles once that Python is uninstalled.
            if not (finished.exists() and shutil.which("python", path=scripts)):
                output.info(f"Installing {parts[0]} in {folder}. Later runs use that copy.")
                _install(parts[0], folder, scripts / "python", variables)
                finished.touch()
    (package,) = distributions(name=name, path=[paths["purelib"]])
    output.info(f"Running {name} {package.version}.")
    return scripts / _program_of(package)


def _install(requirement: str, folder: Path, python: Path, variables: Mapping[str, str]) -> None:
    # Without -I, pip would count the packages on PYTHONPATH as installed.
    steps = [
        [sys.executable, "-m", "venv", "--clear", str(folder)],
        [str(python), "-I", "-m", "pip", "install", "--quiet", "--no-input", requirement],
    ]
    for step in steps:
        done = subprocess.run(step, env=variables, stdin=subprocess.DEVNULL, capture_output=True)
        if done.returncode:
            shutil.rmtree(folder, ignore_errors=True)
            lines = (done.stdout + done.stderr).decode(errors="replace").splitlines()
            errors = [line[6:].strip() for line in lines if line.lower().startswith("error:")]
            cause = " ".join(f"{printable(line).rstrip('.')}." for line in (errors or lines)[-3:])
            raise ConfigError(
                f"Cannot install {requirement}: {cause} Check its name and version, and that it "
                f"supports Python {sysconfig.get_python_version()}."
            )


def _program_of(package: Distribution) -> str:
    programs = package.entry_points.select(group="console_scripts").names
    programs = {name for name in programs if name.startswith("source-")} or programs
    if len(programs) != 1:
        raise ConfigError(
            f"The package {quoted(package.name)} has no one command that is an Airbyte source. "
            "Install it yourself, and give --source the command."
        )
    return programs.pop()
