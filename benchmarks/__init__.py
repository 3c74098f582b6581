"""Measurements behind docs/figures.md; run each as ``python -m benchmarks.NAME``."""
