"""The options that a stream's plan follows. The titles and descriptions are the Airbyte form."""

from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, SecretStr, field_validator, model_validator

from connector_kit.errors import quoted
from connector_kit.settings import Settings, Text
from destination_ingress.targets.convex.plan import naming
from destination_ingress.targets.settings import KeyField

Conversion = Literal["string", "number", "epoch_ms", "int64", "bytes", "json", "hash", "omit"]
HIDING: tuple[Conversion, ...] = ("hash", "omit")
TableName = Annotated[Text, Field(title="Table", description="Its name in Convex.")]


class _Entry(Settings):
    @model_validator(mode="after")
    def _has_no_unknown_key(self) -> Self:
        """A warning is too little here: a misspelt "fields" or "as" would leak what it hides."""
        if unknown := [name for name in self.model_extra or () if not name.startswith("_")]:
            known = ", ".join(f.alias or name for name, f in type(self).model_fields.items())
            raise ValueError(f"has the unknown key {quoted(unknown[0])}; its keys are {known}")
        return self


class FieldRule(_Entry):
    """A new name for one field, a new form, or both."""

    model_config = ConfigDict(title="Field")

    source: str = Field(
        min_length=1,
        title="Name in the source",
        description="A field of the stream, or a path with dots to a field inside an object or a "
        "list, such as lines.sku.",
        examples=["Customer Name", "card.number"],
    )
    target: str | None = Field(
        None,
        title="Name in Convex",
        description="Its new name. When empty, it keeps its name. A field inside an object stays "
        "in that object.",
        examples=["customerName"],
    )
    conversion: Conversion | None = Field(
        None,
        alias="as",
        title="Store as",
        description='When empty, the value is stored as it comes. "string" stores text, and keeps '
        'every digit of a number. "number" stores a JavaScript number, and refuses other text. '
        '"epoch_ms" turns a date or timestamp into milliseconds since 1970. "int64" stores a '
        'whole number exactly, and "bytes" what base64 text stands for; both need '
        'convex/ingress.ts in the app. "json" stores the '
        'value as JSON text. "hash" hides the value but keeps equal values equal, and needs the '
        'hash key above. "omit" does not store the field.',
    )
    references: str | None = Field(
        None,
        title="Refers to table",
        description="The table whose primary key this field holds. It is stored as the _id of "
        "that row. Not needed where schema.ts declares the field as v.id(...).",
        examples=["customers"],
    )

    @property
    def hides(self) -> bool:
        return self.conversion in HIDING

    @field_validator("conversion", mode="before")
    @classmethod
    def _blank_is_none(cls, value: Any) -> Any:
        return value or None

    @field_validator("target")
    @classmethod
    def _is_stored_as_it_is(cls, name: str | None) -> str | None:
        if name and (naming.field_name(name) != name or name.startswith(naming.STRIPPED)):
            raise ValueError(f"must be plain ASCII, and not start with _, $ or {naming.STRIPPED}")
        return name


class StreamOptions(_Entry):
    """The table, key and fields of one stream."""

    model_config = ConfigDict(title="Stream")

    stream: str = Field(
        min_length=1,
        title="Stream",
        description="The stream's name, with the connection's prefix if it has one.",
        examples=["users"],
    )
    namespace: str | None = Field(
        None, title="Namespace", description="When empty, the stream is matched in any namespace."
    )
    table: str | None = Field(
        None,
        title="Table",
        description="The table to write to: a letter, then up to 63 letters, digits or _. When "
        "empty, it is named after the namespace and the stream.",
        examples=["imported_users"],
    )
    key: list[KeyField] = Field(
        [],
        title="Primary key",
        description="The fields that identify a row, by their names in the source. Used only if "
        "neither the connection nor the source gives the stream a primary key.",
    )
    fields: list[FieldRule] = Field(
        [], title="Fields", description="Rename, convert, hash or leave out single fields."
    )
    partial_records: bool = Field(
        False,
        title="Partial records",
        description="A field that a record lacks keeps its stored value. It needs a primary key, "
        "and convex/ingress.ts in the app.",
    )

    @field_validator("table")
    @classmethod
    def _is_a_table_name(cls, name: str | None) -> str | None:
        if name and naming.identifier(name) != name:
            raise ValueError("must be a letter, then up to 63 letters, digits or _")
        return name


class PlanOptions(Settings):
    overwrite_strategy: Literal["auto", "merge", "atomic", "clear"] = Field(
        "auto",
        title="Overwrite strategy",
        description='"auto" merges where there is a primary key, and else swaps. "merge" writes '
        'only what changed, deletes what vanished and keeps every _id. "atomic" swaps the whole '
        'table in at once. "clear" empties the table and then fills it. All of them wait for the '
        "end of the input.",
    )
    min_overwrite_percent: float | None = Field(
        None,
        ge=0,
        le=100,
        title="Smallest overwrite (percent)",
        description="Fail rather than leave a table with less than this share of its old rows. "
        "When empty it is 50, and holds only where nothing proves that the source ran to its end. "
        "0 switches it off.",
    )
    take_over: list[TableName] = Field(
        [],
        title="Tables to take over",
        description="Tables in which the connector may replace rows and fields that it did not "
        'write, and give rows new _ids. "*" stands for every table of the sync.',
    )
    unsure_append: Literal["refuse", "skip_landed", "append_all"] = Field(
        "refuse",
        title="When an append could repeat rows",
        description="For a table with no key, after a lost state or a failed load of other input. "
        '"skip_landed" leaves out the rows that the failed load stored. "append_all" adds every '
        "row.",
    )
    record_id_field: str | None = Field(
        None,
        pattern=r"^[A-Za-z][A-Za-z0-9_]{0,63}$",
        title="Record id field",
        description="A new field that gets a unique id on each appended record, so that a "
        "request sent again after a lost reply adds no duplicate rows.",
        examples=["airbyte_record_id"],
        json_schema_extra={"pattern_descriptor": "a letter, then letters, digits or _"},
    )
    field_names: Literal["keep", "identifiers"] = Field(
        "keep",
        title="Field names",
        description='"identifiers" renames the fields that schema.ts cannot declare, so that '
        '"Unit Price" becomes unit_price. Other names stay as they are.',
    )
    unlisted_fields: Literal["keep", "drop"] = Field(
        "keep",
        title="Fields that the schema does not list",
        description='"drop" stores only the fields in the stream\'s schema. A column that you '
        "deselect then stays out, and a new one cannot break your schema.ts.",
    )
    nulls: Literal["keep", "drop"] = Field(
        "keep",
        title="Null fields",
        description='"drop" leaves out a field that is null, so that it fits v.optional(...). '
        "Parts of the primary key and the elements of arrays stay.",
    )
    timestamps: Literal["text", "epoch_ms"] = Field(
        "text",
        title="Dates and timestamps",
        description='"epoch_ms" stores the fields that the schema calls date or date-time as '
        "milliseconds since 1970, like _creationTime. A time with no zone is taken as UTC.",
    )
    cdc_deletes: Literal["delete", "flag"] = Field(
        "delete",
        title="Rows deleted in the source",
        description='For change data capture into a deduplicated table. "delete" removes the '
        'row. "flag" keeps it, with the time in ab_cdc_deleted_at and only the columns that the '
        "source sends with a delete. Postgres sends them all only with REPLICA IDENTITY FULL.",
    )
    dedup_winner: Literal["last", "newest_cursor"] = Field(
        "newest_cursor",
        title="Which duplicate wins",
        description='When one sync sends a key twice, "newest_cursor" keeps the record with the '
        'higher cursor, and "last" the one that came last. "last" also lets a file or an overwrite '
        "repeat a key.",
    )
    hash_key: SecretStr | None = Field(
        None,
        title="Hash key",
        description='A long random secret for the fields that are stored as "hash". Keep it: '
        "with another key the same value gets another hash, which old rows do not match.",
    )
    streams: list[StreamOptions] = Field(
        [],
        title="Tables and fields",
        description="Choose a stream's table or key, and rename, convert, hash or omit its fields.",
    )

    def takes_over(self, table: str) -> bool:
        return table in self.take_over or "*" in self.take_over

    @model_validator(mode="after")
    def _hides_nothing_under_an_unknown_key(self) -> Self:
        """Any other unknown key gets a warning, but here the sync would store what is hidden."""
        for name, value in (self.model_extra or {}).items():
            if has_a_hiding_rule(value):
                raise ValueError(
                    f"omits or hashes a field under the unknown key {quoted(name)}; such a rule "
                    'belongs in "fields", in an entry of "streams"'
                )
        return self

    @model_validator(mode="after")
    def _can_hash(self) -> Self:
        rules = (rule for entry in self.streams for rule in entry.fields)
        if not self.hash_key and any(rule.conversion == "hash" for rule in rules):
            raise ValueError('stores a field as "hash", so it needs a hash_key')
        return self


def has_a_hiding_rule(value: Any) -> bool:
    if isinstance(value, dict):
        return value.get("as") in HIDING or has_a_hiding_rule(list(value.values()))
    return isinstance(value, list) and any(map(has_a_hiding_rule, value))
