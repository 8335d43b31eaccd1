"""What the plan and the key allow."""

from dataclasses import dataclass

from local_convex.errors import ConvexError
from local_convex.http import headers


@dataclass(frozen=True, kw_only=True)
class Access:
    export_enabled: bool
    can_view_data: bool
    can_view_backups: bool

    def require_export(self) -> None:
        if not self.export_enabled:
            raise ConvexError(
                "StreamingExportNotEnabled", "This plan has no streaming export.", status=403
            )
        self.require_view()

    def require_view(self) -> None:
        _require(self.can_view_data, "deployment:data:view")

    def require_backups_view(self) -> None:
        _require(self.can_view_backups, "deployment:backups:view")


def _require(is_granted: bool, permission: str) -> None:
    headers.require_key()
    if not is_granted:
        raise ConvexError(
            "OperationNotPermitted",
            f"This key lacks the permission for that operation ({permission}).",
            status=403,
        )
