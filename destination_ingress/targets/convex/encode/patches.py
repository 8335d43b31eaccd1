"""A document as a patch: the fields that it sets, and those that it removes."""

from collections.abc import Set

import msgspec

from destination_ingress.records import Payload, long_json
from destination_ingress.records.cdc import PLACEHOLDER
from destination_ingress.targets.convex.plan.table import TablePlan

_PLACEHOLDER = f'"{PLACEHOLDER}"'.encode()
_members = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


def patch_of(
    payload: Payload, plan: TablePlan, mirrored: Set[str]
) -> tuple[msgspec.Raw, list[str]]:
    """A field of `mirrored` goes if the document lacks it, and any that the source nulled."""
    fields = _members(body := payload.body)
    unset = set(mirrored).difference(fields)
    record, keeps_some = payload.record, plan.is_partial or plan.is_loaded_over
    if keeps_some and b"null" in (data := bytes(record.data)):
        members = _members(data) if record.strict else long_json.members(memoryview(data))
        nulled = (name for name, text in members.items() if bytes(text) == b"null")
        unset |= set(filter(None, map(plan.root.stored_name, nulled))) - fields.keys()
    if plan.passes_placeholders and _PLACEHOLDER in bytes(body):
        body = msgspec.json.encode({n: v for n, v in fields.items() if bytes(v) != _PLACEHOLDER})
    return msgspec.Raw(body), sorted(unset)
