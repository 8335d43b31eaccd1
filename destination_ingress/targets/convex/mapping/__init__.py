"""The user's mapping: the step that reshapes a record before it is encoded."""

from collections.abc import Callable, Iterable

from destination_ingress.plan.stream import StreamPlan
from destination_ingress.records import Encoded, Record
from destination_ingress.reporting.report import Report
from destination_ingress.targets.convex.encoding.encoder import Encoder

Encode = Callable[[list[Record]], Encoded]


def documents_encoder(plans: Iterable[StreamPlan], report: Report, lanes: int = 1) -> Encode:
    """The mapping and then the encoder. No record's fate depends on an earlier one."""
    return Encoder(plans, report, lanes=lanes).encode
