"""The user's mapping: the step that reshapes a record before it is encoded.

mapper, reshaper, conversions    a record, an object and a value, as the plan's `Shape` wants them
newest                           `dedup_winner: newest_cursor`
leaks                            what a rule that hides a field would miss
redaction                        what may be kept of a rejected record
"""

from collections.abc import Iterable

from destination_ingress.report.report import Report
from destination_ingress.targets.convex.encode.encoder import Encoder
from destination_ingress.targets.convex.encode.mapping.mapper import Encode, Mapper
from destination_ingress.targets.convex.plan.table import TablePlan

__all__ = ["Encode", "documents_encoder"]


def documents_encoder(plans: Iterable[TablePlan], report: Report, lanes: int = 1) -> Encode:
    """The mapping and then the encoder. No record's fate depends on an earlier one."""
    plans = list(plans)
    encode = Encoder(plans, report, lanes=lanes).encode
    return Mapper(plans, report, encode).encode if any(plan.shape for plan in plans) else encode
