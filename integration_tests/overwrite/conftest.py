from integration_tests.destination.conftest import backfill, semilayer

__all__ = ["backfill", "semilayer"]
