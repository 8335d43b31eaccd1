"""The building blocks of a config, and validation errors that never quote a value."""

from collections.abc import Iterator
from typing import Annotated, Any, TypeVar
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    SecretStr,
    ValidationError,
    model_validator,
)

from connector_kit.errors import ConfigError, printable, quoted
from connector_kit.output import Output


def _tidy(value: object) -> object:
    return value.replace("\ufeff", "").strip() if isinstance(value, str) else value


def _base_url(url: str) -> str:
    try:
        parts = urlsplit(url)
        usable = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        usable = False
    if not usable or " " in url or not url.isprintable():
        raise ValueError("must be a full URL that starts with https:// or http://")
    if "@" in parts.netloc or "?" in url or "#" in url:
        raise ValueError("must have no user name, query or fragment")
    return url.rstrip("/")


def _header_safe(secret: SecretStr) -> SecretStr:
    text = secret.get_secret_value()
    if not text:
        raise ValueError("must not be empty")
    if not (text.isascii() and text.isprintable()):
        raise ValueError("holds a line break or another character that no key has; copy it again")
    return secret


Text = Annotated[str, BeforeValidator(_tidy)]
BaseUrl = Annotated[Text, AfterValidator(_base_url)]
Secret = Annotated[SecretStr, AfterValidator(_header_safe)]


class Settings(BaseModel):
    # Unknown keys are allowed, as Airbyte asks, and `parse_config` warns about them.
    model_config = ConfigDict(extra="allow", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _forgive(cls, values: object) -> object:
        """Spaces around a value are dropped, and a null or blank option means its default."""
        if not isinstance(values, dict):
            return values
        tidied = {name: _tidy(value) for name, value in values.items()}
        optional = {name for name, field in cls.model_fields.items() if not field.is_required()}
        return {
            name: value
            for name, value in tidied.items()
            if not (name in optional and value in (None, ""))
        }


SettingsT = TypeVar("SettingsT", bound=Settings)


def parse_config(model: type[SettingsT], values: Any, output: Output) -> SettingsT:
    """Validate a config, register its secrets for masking, and point out misspelt keys."""
    if not isinstance(values, dict):
        raise ConfigError("The config must be a JSON object, as in docs/reference.md.")
    try:
        config = model.model_validate(values)
    except ValidationError as error:
        problems = "; ".join(_problem(dict(detail)) for detail in error.errors())
        raise ConfigError(f"The config is not valid: {problems}.") from None
    parts = list(_parts(config))
    output.hide(
        value.get_secret_value()
        for part in parts
        for _, value in part
        if isinstance(value, SecretStr)
    )
    for part in parts:
        _point_out_unknown_keys(part, output)
    return config


def _point_out_unknown_keys(part: Settings, output: Output) -> None:
    def letters(name: str) -> str:
        return "".join(filter(str.isalnum, name.lower()))

    known = {letters(name): name for name in type(part).model_fields}
    for name in part.model_extra or ():
        if meant := known.get(letters(name)):  # Ignoring "dryRun" would run a real sync.
            raise ConfigError(f'The config is not valid: write {quoted(name)} as "{meant}".')
        if not name.startswith("_"):  # The platform adds keys such as __injected_...
            output.warn(
                f"The config key {quoted(name)} is unknown and has no effect. Check its spelling."
            )


def _problem(detail: dict[str, Any]) -> str:
    where = printable(".".join(str(part) for part in detail["loc"]))
    match detail["type"]:
        case "missing":
            return f"{where} is missing"
        case "value_error":
            return f"{where} {detail['ctx']['error']}".strip()
        case "union_tag_invalid":  # Pydantic's own text would quote the value.
            return f"{where}.type must be one of {detail['ctx']['expected_tags']}"
        case "union_tag_not_found":
            return f"{where}.type is missing"
    return f"{where}: {detail['msg']}"


def _parts(value: object) -> Iterator[Settings]:
    if isinstance(value, Settings):
        yield value
        for _, child in value:
            yield from _parts(child)
    elif isinstance(value, list):
        for child in value:
            yield from _parts(child)
