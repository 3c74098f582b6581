"""Fits any guide by stochastic steps."""
