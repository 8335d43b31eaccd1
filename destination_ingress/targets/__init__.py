"""The services that records go to. This is the only module that knows them all."""

from connector_kit.retry import RetryPolicy
from destination_ingress.report.report import Report
from destination_ingress.targets.backfill.settings import BackfillSettings
from destination_ingress.targets.base import Target
from destination_ingress.targets.convex.settings import ConvexSettings
from destination_ingress.targets.semilayer.settings import SemiLayerSettings


def open_target(
    settings: ConvexSettings | SemiLayerSettings | BackfillSettings,
    report: Report,
    policy: RetryPolicy,
) -> Target:
    """Each target is imported on demand, so that a sync starts with only its own."""
    if isinstance(settings, ConvexSettings):
        from destination_ingress.targets.convex.target import ConvexTarget

        return ConvexTarget(settings, report, policy)
    if isinstance(settings, SemiLayerSettings):
        from destination_ingress.targets.semilayer.target import SemiLayerTarget

        return SemiLayerTarget(settings, report, policy)
    from destination_ingress.targets.backfill.target import BackfillTarget

    return BackfillTarget(settings, report, policy)
