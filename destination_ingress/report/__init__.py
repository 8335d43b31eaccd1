"""What the user is told: notices, the summary and rejected records."""
