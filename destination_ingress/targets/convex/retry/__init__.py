"""Rejected records on their way back: `entries` reads them, and `verdicts` judges each."""
