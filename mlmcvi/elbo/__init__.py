"""Gradient estimators, one in each file."""
