"""The text that Postgres CDC sends in place of a large value that did not change."""

from collections.abc import Iterable

from destination_ingress.records import Payload, Record
from destination_ingress.records.cdc import CDC_PREFIX
from destination_ingress.records.json_text import members
from destination_ingress.records.paths import field_label
from destination_ingress.report.report import Report
from destination_ingress.targets.convex.plan.table import TablePlan

_PLACEHOLDER = '"__debezium_unavailable_value"'
_FORMS = (_PLACEHOLDER, f"[{_PLACEHOLDER}]")  # The second stands for an array.
_SOUGHT = _PLACEHOLDER.encode()
_LONGEST_SEARCHED = 8 * 2**20  # Searching takes a copy.


class Placeholders:
    def __init__(self, plans: Iterable[TablePlan], report: Report) -> None:
        self._plans = {plan.stream: plan for plan in plans if _may_be_cdc(plan)}
        self._report = report

    def look(self, payloads: list[Payload]) -> None:
        """In the records and not the documents, where a conversion could have hidden one."""
        if not self._plans:
            return
        texts = [payload.record.data for payload in payloads]
        if sum(map(len, texts)) <= _LONGEST_SEARCHED and _SOUGHT not in b"".join(texts):
            return
        for record in (payload.record for payload in payloads if not payload.deletes):
            plan = self._plans.get(record.stream)
            if plan and len(record.data) <= _LONGEST_SEARCHED and _SOUGHT in bytes(record.data):
                self._warn(record, plan)

    def _warn(self, record: Record, plan: TablePlan) -> None:
        for name, text in members(str(record.data, "utf-8").strip()).items():
            if text in _FORMS and (not plan.shape or plan.shape.keeps(name)):
                self._report.warn_once(
                    record.stream,
                    f"field {field_label([name])} holds {_PLACEHOLDER}, which Postgres CDC sends "
                    "for a large value that did not change, and it is stored in place of the real "
                    "one. Run ALTER TABLE ... REPLICA IDENTITY FULL on the source's table, and "
                    "then refresh the stream.",
                )


def _may_be_cdc(plan: TablePlan) -> bool:
    """This spares a plain append the search."""
    listed = plan.shape.listed if plan.shape else plan.fields.children
    return bool(plan.key) or not listed or any(name.startswith(CDC_PREFIX) for name in listed)
