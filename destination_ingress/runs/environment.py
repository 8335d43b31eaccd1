"""The config of `sync`, `load` and `verify`, which may take the deployment from the environment."""

import io
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from connector_kit.errors import ConfigError, printable, quoted
from connector_kit.files import read_text
from connector_kit.output import Output
from connector_kit.settings import parse_config
from destination_ingress.runs.config import Config, migrate, overridden
from destination_ingress.targets.backfill.settings import BackfillSettings
from destination_ingress.targets.convex.settings import ConvexSettings

# Convex's own command line writes the URL under one of these, by the app's framework.
_URL_NAMES = (
    "CONVEX_URL",
    *(f"{p}_CONVEX_URL" for p in ("PUBLIC", "NEXT_PUBLIC", "VITE", "REACT_APP", "EXPO_PUBLIC")),
)
_KEY_NAMES = ("CONVEX_DEPLOY_KEY", "CONVEX_DEPLOYMENT_TOKEN")
_SELF_HOSTED_URL, _SELF_HOSTED_KEY = "CONVEX_SELF_HOSTED_URL", "CONVEX_SELF_HOSTED_ADMIN_KEY"
_NAMING_KEY = re.compile(r"(prod|dev|preview|custom):([a-z0-9-]+)\|")


def resolve_config(
    values: Any,
    output: Output,
    *,
    added_variables: Mapping[str, str] | None = None,
    overrides: Sequence[tuple[str, str]] = (),
    dry_run: bool = False,
) -> Config:
    """`values` is a config as JSON. A Convex target with no URL and no key gets both."""
    values = overridden(migrate(values), overrides)
    target = (values.get("target") or {}) if isinstance(values, dict) else None
    names: dict[str, str] = {}
    is_convex = isinstance(target, dict) and target.get("type", "convex") == "convex"
    if isinstance(target, dict) and is_convex:
        if not target.keys() & {"deployment_url", "access_key"}:
            variables, names = _access(added_variables or {})
            target = {**target, **{option: variables[name] for option, name in names.items()}}
        values = {**values, "target": {**target, "type": "convex"}}
    try:
        config = parse_config(Config, values, output)
    except ConfigError as error:
        message = error.message
        for option, variable in names.items():
            message = message.replace(f"target.convex.{option}", variable)
        raise ConfigError(message) from None
    _warn_of_another_deployments_key(config, output)
    return config.model_copy(update={"dry_run": True}) if dry_run else config


def describe_target(config: Config) -> str:
    target = config.target
    if not isinstance(target, ConvexSettings):
        address = target.address if isinstance(target, BackfillSettings) else target.base_url
        return f"{target.model_config['title']} at {printable(address)}"
    key = _NAMING_KEY.match(target.access_key.get_secret_value())
    kind = f"{key[1]} " if key else ""
    return f"the {kind}deployment at {printable(target.deployment_url)}"


def _access(added: Mapping[str, str]) -> tuple[Mapping[str, str], dict[str, str]]:
    """The variables, and which hold the URL and the key. An env file with both is not mixed."""
    with suppress(ConfigError):
        return added, _access_names(added, "")
    both = {**os.environ, **added}
    return both, _access_names(
        both, "the env file or the environment" if added else "the environment"
    )


def read_env_file(path: str) -> dict[str, str]:
    from dotenv import dotenv_values

    found = dotenv_values(stream=io.StringIO(read_text(path, "env"), None), interpolate=False)
    return {name: value for name, value in found.items() if value}


def _access_names(variables: Mapping[str, str], place: str) -> dict[str, str]:
    """The variables that hold the URL and the key, chosen in the order of Convex's command line."""

    def first_set(*names: str) -> str | None:
        unset = ("", "<ignore_deploy_key>")
        return next((name for name in names if variables.get(name, "").strip() not in unset), None)

    if key := first_set(*_KEY_NAMES):
        url = first_set(*_URL_NAMES)
        if variables[key].startswith("<missing_deploy_key"):
            raise ConfigError(f"{key} in {place} is a placeholder. Set it to a deploy key.")
        if re.fullmatch(r"(prod|dev|preview|project):[\w:-]+", variables[key].strip()):
            raise ConfigError(
                f"{key} in {place} ends before its |, as it does when a shell reads it without "
                "quotes. Set it again, in single quotes."
            )
        missing = "CONVEX_URL, as a key does not tell its deployment's address"
    else:
        url, key = first_set(_SELF_HOSTED_URL), first_set(_SELF_HOSTED_KEY)
        missing = _SELF_HOSTED_KEY if url else _SELF_HOSTED_URL
    if url and key:
        return {"deployment_url": url, "access_key": key}
    if url or key:
        raise ConfigError(f"{url or key} is set in {place}. Also set {missing}.")
    if url := first_set(*_URL_NAMES):
        raise ConfigError(
            f"{url} is set in {place}. Also set CONVEX_DEPLOY_KEY there, to a deploy key from "
            "Settings in the Convex dashboard."
        )
    raise ConfigError(
        f"No deployment is named in {place}. Set CONVEX_URL and CONVEX_DEPLOY_KEY, or "
        f"{_SELF_HOSTED_URL} and {_SELF_HOSTED_KEY}, or give a config."
    )


def _warn_of_another_deployments_key(config: Config, output: Output) -> None:
    """An app's .env.local has the dev deployment's URL, whichever key is set beside it."""
    if not isinstance(config.target, ConvexSettings):
        return
    key = _NAMING_KEY.match(config.target.access_key.get_secret_value())
    host = urlsplit(config.target.deployment_url).hostname or ""
    if key and host.endswith(".convex.cloud") and host.partition(".")[0] != key[2]:
        output.warn(
            f"The key is for the deployment {quoted(key[2])}, but the URL is that of "
            f"{quoted(host.partition('.')[0])}. Take both from one deployment's Settings."
        )
