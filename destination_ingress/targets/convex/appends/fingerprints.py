"""Eight bytes that stand for a record, and that tell nothing of a field which the config hides."""

from array import array
from hashlib import blake2b, sha256

from xxhash import xxh3_64_digest

from destination_ingress.records import Payload
from destination_ingress.targets.convex.plan.table import TablePlan
from destination_ingress.targets.convex.settings import ConvexSettings

FINGERPRINT_BYTES = 8


class Fingerprints:
    """Of the record as it came, so that they outlast a change of the mapping.

    A reader could test guesses at a hidden field against those. So where the config hides one, they
    are of the row, or keyed with a secret if the row is not complete until its references are ids.
    """

    def __init__(self, plan: TablePlan, settings: ConvexSettings) -> None:
        hides = any(rule.hides for entry in settings.streams for rule in entry.fields)
        secret = sha256(settings.access_key.get_secret_value().encode()).digest()
        self.are_of_rows = hides and not plan.references
        self._secret = secret if hides and plan.references else b""
        self._id_member = plan.id_field and f'"{plan.id_field}":'.encode()
        # Fingerprints can be compared only if this is the same.
        self.basis = repr(settings.streams) if self.are_of_rows else self._secret.hex()

    def of(self, payloads: list[Payload]) -> bytes:
        if self._secret:
            texts = (bytes(payload.record.data) for payload in payloads)
            size, key = FINGERPRINT_BYTES, self._secret
            return b"".join(blake2b(text, key=key, digest_size=size).digest() for text in texts)
        if not self.are_of_rows:
            return b"".join([xxh3_64_digest(payload.record.data) for payload in payloads])
        rows = [bytes(payload.body) for payload in payloads]
        if self._id_member:  # It comes last, and is new in each run.
            rows = [row.rpartition(self._id_member)[0] for row in rows]
        return b"".join(map(xxh3_64_digest, rows))


def fingerprints_in(packed: bytes) -> "array[int]":
    return array("q", packed)
