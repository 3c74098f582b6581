"""Runs a model and guide once, on given noise and parameters, and scores the run."""

from .blueprint import Blueprint, private_copy
from .call import Call
from .checks import blame
from .draw import (
    Draw,
    Program,
    _innermost,
    outer_handlers,
    sample_sites,
    trace_loss,
    unobserved,
    within_support,
)
from .enumeration import given_the_rest
from .feed import Feed, Layout, Stale, row_seed
from .landing import landed
from .mapper import MAX_CHUNK, NUMERICAL, Mapper, Values, chunk_for
from .parameters import Parameters, ancestors, leaves_of
from .plates import Minibatches, hidden, plates_like, whole_plates
from .scope import ParameterScope, sampled_attributes
from .signature import described, differ, holds_one_vector, in_words, mismatch, signature_of
from .sites import (
    Chooser,
    Latent,
    Message,
    Run,
    is_deterministic,
    is_enumerated,
    leaf_of,
    nesting_of,
    plates_of,
    run_model,
    support_of,
    tensors_in,
)
from .store import store_parameter, stored_constraint, stored_leaf
from .survey import Survey, take_survey
from .terms import Terms, reason_of, totals

__all__ = [
    "MAX_CHUNK",
    "NUMERICAL",
    "Blueprint",
    "Call",
    "Chooser",
    "Draw",
    "Feed",
    "Latent",
    "Layout",
    "Mapper",
    "Message",
    "Minibatches",
    "ParameterScope",
    "Parameters",
    "Program",
    "Run",
    "Stale",
    "Survey",
    "Terms",
    "Values",
    "_innermost",
    "ancestors",
    "blame",
    "chunk_for",
    "described",
    "differ",
    "given_the_rest",
    "hidden",
    "holds_one_vector",
    "in_words",
    "is_deterministic",
    "is_enumerated",
    "landed",
    "leaf_of",
    "leaves_of",
    "mismatch",
    "nesting_of",
    "outer_handlers",
    "plates_like",
    "plates_of",
    "private_copy",
    "reason_of",
    "row_seed",
    "run_model",
    "sample_sites",
    "sampled_attributes",
    "signature_of",
    "store_parameter",
    "stored_constraint",
    "stored_leaf",
    "support_of",
    "take_survey",
    "tensors_in",
    "totals",
    "trace_loss",
    "unobserved",
    "whole_plates",
    "within_support",
]
