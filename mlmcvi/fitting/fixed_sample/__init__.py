"""Fits a built-in guide on a fixed sample, with no learning rate."""
