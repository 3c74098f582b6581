"""A model's log-density for many draws at once, as `fit` and the samplers need it."""
