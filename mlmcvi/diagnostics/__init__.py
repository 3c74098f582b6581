"""Measurements of estimators: `compare` and `level_report`, with their tables and plots."""
