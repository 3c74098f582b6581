"""Example models in plain Pyro, one in each module, each with a data simulator."""
