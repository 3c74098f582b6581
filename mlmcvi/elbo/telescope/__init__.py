"""A randomized telescope over a model's levels."""
