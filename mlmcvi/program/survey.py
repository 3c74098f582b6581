"""Runs a program eagerly, with validation, to learn what every backend needs to know about it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pyro
import torch
from torch import Tensor

from ..errors import NonFiniteError
from ..generators import private_randomness, seed_everything
from ..noise import Noise, Seeds
from ..tracing import Watch
from .call import Call
from .checks import GivenIndices, blame, check_densities, check_match, validating_sites
from .draw import Draw, Program, sample_sites, unobserved
from .feed import Feed, Layout, row_seed
from .landing import landed
from .parameters import Parameters, ancestors, leaves_of

_TRIES = 8  # draws in which to find a finite one to validate
_PROBE_DRAWS = 4
_CHUNK_BYTES = 2**26  # for what a chunk of draws keeps for its backward pass
_TENSOR_BYTES = 2**24  # for any one tensor of that; larger blocks are slow to allocate


@dataclass
class Survey:
    """What is known about a program on arguments of one shape."""

    program: Program
    parameters: Parameters
    layout: Layout
    known: set[str]  # every pyro.param name, trainable or not
    unseen: Tensor  # flat indices of the parameters that move no smooth draw of the guide
    scored: bool  # whether any site needs a score term
    chunk: int  # the most draws to evaluate at once
    no_coupling: str | None = None  # each of these three says why, or is None
    no_vmap: str | None = None
    no_replay: str | None = None
    touched: set[str] = field(default_factory=set)  # parameters that the latest step used
    recorded_movement: Any = None  # a graph, or False if none can be made
    _noise: dict[str, Noise] = field(default_factory=dict)

    def noise(self, kind: str) -> Noise:
        if kind not in self._noise:
            self._noise[kind] = Noise(kind, self.layout.width, self.layout.subsets)
        return self._noise[kind]

    @cached_property
    def probe_rows(self) -> Tensor:
        """A few fixed rows of noise that all use the same minibatch."""
        rows = next(self.noise("sobol").chunks(0, 1, _PROBE_DRAWS, _PROBE_DRAWS))[0]
        for subset in self.layout.subsets:
            columns = slice(subset.start, subset.start + subset.count)
            rows[1:, columns] = rows[0, columns].clone()
        return rows

    def seeded_draw(self, row: Tensor) -> Draw:
        """Prepare one unbatched draw. It seeds the global generators: use `private_randomness`."""
        seed = row_seed(row)
        seed_everything(seed)
        return Draw(self.program, Feed(self.layout, row, seed))


def take_survey(base: Program, call: Call, landing: bool, earlier: dict[str, Tensor]) -> Survey:
    """Survey a program. ``earlier`` holds parameters that other draws of it have used."""
    validate = pyro.infer.is_validation_enabled()
    with private_randomness(), torch.enable_grad(), unobserved():
        program = _persist(lambda _: _prepare(base, call))
        if validate:
            with suppress(ValueError, NonFiniteError), unobserved(validate=True):  # named below
                trace = _draw(program, 0).traces(call)[0]
                program = replace(program, check_data=validating_sites(trace))
        _persist(lambda seed: _validate(program, call, seed, validate), give_up=True)
        return _persist(lambda seed: _measure(program, call, seed, landing, earlier))


def _persist(attempt: Callable[[int], Any], give_up: bool = False) -> Any:
    """Try a few seeds, since one draw may overflow where most do not."""
    for seed in range(_TRIES):
        try:
            return attempt(seed)
        except NonFiniteError:
            if seed == _TRIES - 1 and not give_up:
                raise
    return None


def _draw(program: Program, seed: int) -> Draw:
    return Draw(program, Feed(Layout(), torch.empty(0), seed))


def _prepare(program: Program, call: Call) -> Program:
    """Let the program create its parameters from the user's random state, and match its sites."""
    indices = GivenIndices()
    draw = _draw(replace(program, model=indices(program.model)), Seeds(None).next())
    traces = draw.traces(call)
    indices.check(traces[0])
    check_match(*traces)
    found = [site for trace in traces for site in sample_sites(trace)]
    if not any(site["infer"].get("enumerate") for site in found):
        return replace(program, plate_nesting=None)
    dims = [-f.dim for site in found for f in site["cond_indep_stack"] if f.vectorized]
    return replace(program, plate_nesting=max([*dims, program.plate_nesting or 0]))


def _validate(program: Program, call: Call, seed: int, validate: bool) -> None:
    seed_everything(seed)
    draw = _draw(program, seed)
    traces = draw.traces(call)
    leaves = [leaf for leaf in draw.parameters.values() if leaf.requires_grad]
    if problem := blame(traces, call, leaves, program.check_data):
        raise NonFiniteError(problem)
    if validate:
        seed_everything(seed)
        with unobserved(validate=True):
            check_densities(_draw(program, seed).traces(call))
            if program.plate_nesting is not None:
                _draw(program, seed).loss(call)


def _measure(
    program: Program, call: Call, seed: int, landing: bool, earlier: dict[str, Tensor]
) -> Survey:
    kept = [0]

    def count(saved: Tensor) -> Tensor:
        kept.append(saved.nbytes if saved.grad_fn is not None else 0)
        return saved.detach()

    seed_everything(seed)
    watch, first_node = (
        Watch(program.model, program.guide, *call.others),
        torch.autograd._get_sequence_nr(),
    )
    draw = _draw(program, seed)
    with torch.autograd.graph.saved_tensors_hooks(count, lambda saved: saved):
        loss = draw.loss(call)
    changed = watch.change()

    nodes = ancestors([loss])
    named = {name: x for name, x in {**earlier, **draw.parameters}.items() if x.requires_grad}
    parameters = Parameters(named, leaves_of(nodes))
    moving = set(map(id, leaves_of(ancestors(draw.smooth().values()))))
    unseen = parameters.join([torch.full_like(x, id(x) not in moving) for x in parameters.leaves])
    per_draw = sum(kept) + 16 * draw.feed.found.width
    fitting = min(_CHUNK_BYTES // per_draw, _TENSOR_BYTES // max(1, *kept))
    result = Survey(
        program=replace(program, landing=_landing_sites(draw) if landing else ()),
        parameters=parameters,
        layout=draw.feed.found,
        known={*earlier, *draw.parameters},
        unseen=unseen.nonzero()[:, 0],
        scored=not all(getattr(x["fn"], "has_rsample", False) for x in draw.drawn.values()),
        chunk=2 ** min(12, max(0, fitting.bit_length() - 1)),
    )
    if any(node._sequence_nr() < first_node for node in nodes):
        result.no_coupling = result.no_vmap = (
            "the program uses a tensor that was computed from parameters before it was called"
        )
    elif changed and watch.is_generator(changed):
        result.no_vmap = f"the program draws from {changed}, which vmap would do once for all draws"
    elif changed:
        result.no_replay = f"the program changes Python state as it runs ({changed})"
    return result


def _landing_sites(draw: Draw) -> frozenset[str]:
    """Choose the sites that can drop their score, but none whose parameters depend on a draw.

    Dropping those would be unbiased too, but it cuts the path through the earlier draw, which
    raises the variance.
    """
    draws = {site["value"].grad_fn for site in draw.drawn.values() if site["value"].grad_fn}
    chosen = set()
    for name, site in draw.drawn.items():
        cut: list[Any] = []
        if site["fn"].has_rsample and landed(site["fn"], cut) and draws.isdisjoint(ancestors(cut)):
            chosen.add(name)
    return frozenset(chosen)
