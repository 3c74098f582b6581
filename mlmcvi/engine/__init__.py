"""Evaluates a Pyro program on noise that it is given; the only user of private torch names."""
