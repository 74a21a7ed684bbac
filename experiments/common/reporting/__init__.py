"""What a study reports: intervals, verdicts, tables and figures."""
