"""What `--source` says to run: a program, a low-code manifest, a package or an image."""

import os
import shlex
import shutil
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from connector_kit.errors import ConfigError, quoted
from connector_kit.output import Output

ACTION = "{action}"  # Stands for `spec`, `discover` or `read`, and the flags of its files.
# The CDK takes these only after the action.
_CDK_FLAGS = ("--manifest-path", "--components-path")
_SHELL_WORDS = frozenset({"|", "||", "&&", ";", "&", "<", ">", ">>", "2>", "2>&1"})
# A source is someone else's code, and has no use for the key to the deployment.
_WITHHELD = ("CONVEX_DEPLOY_KEY", "CONVEX_DEPLOYMENT_TOKEN", "CONVEX_SELF_HOSTED_ADMIN_KEY")
_MOUNT = PurePosixPath("/sync")


@dataclass(frozen=True)
class Command:
    words: list[str]  # One of them is ACTION.
    image: str | None = None  # If set, the words are the arguments of this Docker image.

    def line(self, action: str, files: Mapping[str, Path], folder: Path) -> list[str]:
        """`folder` is this process's own. An image sees only the files that are in it."""
        paths = {flag: _MOUNT / path.name if self.image else path for flag, path in files.items()}
        flags = [word for flag, path in paths.items() for word in (f"--{flag}", str(path))]
        at = self.words.index(ACTION)
        words = [*self.words[:at], action, *flags, *self.words[at + 1 :]]
        if not self.image:
            return words
        # With a log driver, Docker would keep a copy of every record.
        options = ["--rm", "--init", "--log-driver", "none", "--name", folder.name]
        return ["docker", "run", *options, "--volume", f"{folder}:{_MOUNT}", self.image, *words]

    def line_to_stop(self, folder: Path) -> list[str]:
        """A container outlives the client that started it."""
        return ["docker", "rm", "--force", folder.name] if self.image else []


def parse_command(text: str, output: Output) -> Command:
    """A package is installed here, if this is its first use."""
    first, *rest = _split(text)
    kind, _, name = first.partition(":")
    rest = _with_action(rest)
    if kind == "docker" and first != kind:
        if not name[:1].isalnum():
            raise ConfigError("Name an image, as in --source docker:airbyte/source-stripe:5.0.0.")
        if not shutil.which("docker"):
            raise ConfigError("There is no `docker` command. Install it, or use pypi:PACKAGE.")
        return Command(rest, image=name)
    if kind == "pypi":
        from destination_ingress.sources.airbyte.pypi import installed_program

        return Command([str(installed_program(name, source_environment(), output)), *rest])
    path = os.path.expanduser(first)
    if path.lower().endswith((".yaml", ".yml")):
        if not os.path.isfile(path):
            raise ConfigError(f"There is no manifest file {quoted(path)}. Check the path.")
        # -P keeps the runner's neighbours from hiding modules of the same names.
        runner = str(Path(__file__).with_name("manifest.py"))
        return Command([sys.executable, "-P", runner, path, *rest])
    if not shutil.which(path):
        raise _cannot_start(path)
    return Command([path, *rest])


def source_environment() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name not in _WITHHELD}


def _split(text: str) -> list[str]:
    if os.path.isfile(text):  # Its name may have spaces.
        return [text]
    try:
        words = shlex.split(text.replace("\\", "\\\\") if os.name == "nt" else text)
    except ValueError:
        raise ConfigError("--source has a quote that is never closed, or ends in \\.") from None
    if not words:
        raise ConfigError("--source is empty. Give the command that runs the source.")
    if _SHELL_WORDS.intersection(words):
        raise _needs_a_shell()
    return words


def _with_action(words: list[str]) -> list[str]:
    if ACTION in words:
        return words
    places = (n for n, word in enumerate(words) if word.partition("=")[0] in _CDK_FLAGS)
    at = next(places, len(words))
    return [*words[:at], ACTION, *words[at:]]


def _needs_a_shell() -> ConfigError:
    return ConfigError(
        "--source is run with no shell, so it cannot hold a pipe, a redirection or a "
        "variable's value. Put those in a script, and give that."
    )


def _cannot_start(program: str) -> ConfigError:
    if "@" in program or "://" in program:  # Not quoted, as it could hold a password.
        return ConfigError(
            "--source is neither a command nor a database's URL. Write a URL as "
            "postgres://USER:PASSWORD@HOST:PORT/DATABASE, with no quotes inside a variable."
        )
    if "=" in program:
        return _needs_a_shell()
    advice = (
        "It is not executable: name its interpreter first, as in --source 'python main.py'"
        if os.path.isfile(program)
        else "There is no such command: check its spelling, or give its full path"
    )
    return ConfigError(f"Cannot start the source {quoted(program)}. {advice}.")
