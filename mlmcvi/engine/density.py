"""A Pyro model, written for one draw, as a batched function of flat unconstrained latents.

::

    density = Density(model, (x, y))
    z = density.sample_prior(1000)                    # [1000, density.dim]
    with at_level(2):
        log_prior, log_likelihood = density.log_parts(z)
    density.values(z)                                 # {site: tensor[1000, ...]}
"""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pyro
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import Transform

from ..errors import ModelError
from . import density_probe as probe
from .density_draws import draw_discrete, draw_prior
from .density_sites import (
    Chooser,
    DetachedData,
    Message,
    Run,
    batchable_safe_log,
    is_deterministic,
    is_enumerated,
)

CHUNK_BYTES = 64 * 2**20
"""About how much memory the draws that are evaluated together may take."""
MAX_CHUNK = 4096
ATTEMPTS = 24
NUMERICAL = (ArithmeticError, torch.linalg.LinAlgError)


class Density:
    """The joint log-density of ``model(*args, **kwargs)`` over its unconstrained latents.

    Building one runs the model eagerly, with Pyro's validation, until it finds a point where the
    density is finite, and raises a `ModelError` that names the site if there is none. ``init``
    gives constrained values for some sites of that point. Every method runs under the caller's
    handlers, such as `at_level`, and uses the current parameter store.

    Attributes:
        sites: Each continuous latent site's place in the flat vector, in the model's order.
        dim: The length of that vector; ``dtype`` and ``device`` are its own.
        point: A vector at which the density is finite.
        params: The unconstrained leaf of each ``pyro.param``, by name.
        enumerated: The names of the sites that are summed out.
        default_level: The default that the model gives `current_level`; None if it never asks.
        chunk: How many draws are evaluated together.
        fallback: Why draws are evaluated one by one; None while ``vmap`` works.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        args: Sequence[Any] = (),
        kwargs: Mapping[str, Any] | None = None,
        *,
        init: Mapping[str, Any] | None = None,
    ) -> None:
        self.model, self.args, self.kwargs = model, tuple(args), dict(kwargs or {})
        self.nesting: int | None = None
        self.fallback: str | None = None
        self._looped: dict[str, str] = {}
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.default_generator.manual_seed(0)
            run, size = self._first_finite_run(init or {})
        self.sites = probe.layout(run)
        self.params, self.default_level = run.params, run.default_level
        self.enumerated = [name for name, msg in run.sites.items() if is_enumerated(msg)]
        pieces = [free.detach().reshape(-1) for free, _ in run.free.values()]
        self.point = torch.cat(pieces) if pieces else torch.zeros(0)
        self.dim, self.dtype, self.device = len(self.point), self.point.dtype, self.point.device
        self.bytes_per_draw = size + 32 * self.dim
        fitting = min(MAX_CHUNK, max(1, CHUNK_BYTES // max(1, self.bytes_per_draw)))
        self.chunk = 1 << (fitting.bit_length() - 1)
        self._check_repeatable()

    def log_parts(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Return the log prior, with its Jacobian, and the log likelihood of each row of ``z``.

        The likelihood holds observations and factors. Both results are differentiable in ``z``
        and `params`; to keep memory bounded then, differentiate each of `chunks` in turn.
        A row whose factorisation or solver fails gets NaN.
        """
        parts = self.map(self._parts, z)
        return parts["prior"], parts["likelihood"]

    def log_prob(self, z: Tensor) -> Tensor:
        """Return the joint log-density of each row of ``z``."""
        prior, likelihood = self.log_parts(z)
        return prior + likelihood

    def chunks(self, z: Tensor) -> Sequence[Tensor]:
        """Split rows into pieces small enough to be differentiated at once."""
        return z.split(self.chunk)

    @torch.no_grad()
    def values(self, z: Tensor, *, deterministic: bool = True) -> dict[str, Tensor]:
        """Return the constrained value of each latent and deterministic site, for each row.

        Enumerated sites are drawn from their exact conditional, with torch's global generator.
        """

        def site_values(row: Tensor) -> dict[str, Tensor]:
            sites = self.completed_run(row).sites.items()
            return {
                name: msg["value"]
                for name, msg in sites
                if not msg["is_observed"] or (deterministic and is_deterministic(msg))
            }

        return self.map(site_values, z, random=bool(self.enumerated))

    @torch.no_grad()
    def sample_prior(self, size: int, *, improper: float | None = None) -> Tensor:
        """Return ``size`` unconstrained prior draws, made with torch's global generator.

        A site with an improper prior is an error, unless ``improper`` gives the half-width of a
        box around the origin to draw it from instead.
        """

        def prior_draw(zero: Tensor) -> dict[str, Tensor]:
            return {"z": draw_prior(self.call, list(self.sites), zero, improper).to(self.dtype)}

        return self.map(prior_draw, self.point.new_zeros(size), random=True)["z"]

    def validate(self, row: Tensor) -> None:
        """Raise a `ModelError` that names the site, if Pyro's validation fails at one point."""
        with torch.no_grad(), pyro.validation_enabled(True), _explained():
            run = self.run(self.chooser(row))
            probe.check_terms(run, self.terms(run), self.nesting)

    def map(
        self, fn: Callable[[Tensor], dict[str, Tensor]], z: Tensor, *, random: bool = False
    ) -> dict[str, Tensor]:
        """Apply ``fn`` to each row, by ``vmap`` in chunks if the model allows it."""
        with pyro.validation_enabled(False), batchable_safe_log():
            pieces = [self._map_chunk(fn, rows, random) for rows in self.chunks(z)]
        if len(pieces) == 1:
            return pieces[0]
        return {key: torch.cat([piece[key] for piece in pieces]) for key in pieces[0]}

    def call(self) -> Any:
        """Run the model on its arguments."""
        return self.model(*self.args, **self.kwargs)

    def run(self, choose: Chooser) -> Run:
        """Run the model once, with enumerated sites enumerated."""
        with contextlib.ExitStack() as stack:
            if self.nesting is not None:
                stack.enter_context(DetachedData())
                stack.enter_context(poutine.enum(first_available_dim=-1 - self.nesting))
            with Run(choose) as run:
                self.call()
        return run

    def completed_run(self, row: Tensor) -> Run:
        """Run the model at one point, with enumerated sites drawn given that point."""
        model = self.call
        if self.nesting is not None:
            model = draw_discrete(self.call, self.chooser(row), self.nesting)
        with Run(self.chooser(row)) as run:
            model()
        return run

    def chooser(self, row: Tensor) -> Chooser:
        """Return the function that cuts each site's unconstrained value out of ``row``."""
        pieces = row.split([site.free_shape.numel() for site in self.sites.values()] or [0])
        by_name = dict(zip(self.sites, pieces, strict=False))

        def choose(msg: Message, transform: Transform) -> Tensor:
            site = self.sites.get(msg["name"])
            if site is None:
                raise _changing(msg["name"])
            return by_name[msg["name"]].reshape(site.free_shape).to(site.dtype)

        return choose

    def terms(self, run: Run) -> dict[str, Tensor]:
        """Return each site's masked, unscaled log-density, element by element."""
        sites = run.sites.items()
        return {name: self.care.log_prob(msg) for name, msg in sites if not is_deterministic(msg)}

    def _parts(self, row: Tensor) -> dict[str, Tensor]:
        run = self.run(self.chooser(row))
        if len(run.free) != len(self.sites):
            raise _changing(next(name for name in self.sites if name not in run.free))
        prior, likelihood = self._totals(run, self.terms(run))
        return {"prior": _tensor(prior, row), "likelihood": _tensor(likelihood, row)}

    def _totals(self, run: Run, terms: dict[str, Tensor]) -> tuple[Any, Any]:
        prior: Any = run.log_jacobian()
        likelihood: Any = 0
        summed: set[str] = set()
        if self.nesting is not None:
            from .density_enum import sum_out

            mixed, likelihood, summed = sum_out(run.sites, terms, set(run.free))
            prior = prior + mixed
        for name, term in terms.items():
            if name in summed:
                continue
            scale = run.sites[name]["scale"]
            term = term if isinstance(scale, int | float) and scale == 1 else scale * term
            term = term.sum() if term.dim() else term
            if name in run.free:
                prior = _add(prior, term)
            else:
                likelihood = _add(likelihood, term)
        return prior, likelihood

    def _map_chunk(
        self, fn: Callable[[Tensor], dict[str, Tensor]], rows: Tensor, random: bool
    ) -> dict[str, Tensor]:
        reason = self._looped.get(fn.__name__)
        if reason is None:
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "There is a performance drop")
                    return torch.vmap(fn, randomness="different" if random else "error")(rows)
            except NUMERICAL:  # One bad draw fails its whole batch, but vmap is not at fault.
                pass
            except Exception as error:  # The loop below raises it again if the model is at fault.
                reason = f"vmap cannot run the model ({str(error).partition(chr(10))[0][:200]})"
        results = [self._parts_or_nan(row) if fn == self._parts else fn(row) for row in rows]
        if reason is not None:
            self._looped[fn.__name__] = reason
            self.fallback = self._looped.get("_parts")
        return {key: torch.stack([result[key] for result in results]) for key in results[0]}

    def _parts_or_nan(self, row: Tensor) -> dict[str, Tensor]:
        try:
            return self._parts(row)
        except NUMERICAL:
            return dict.fromkeys(["prior", "likelihood"], row.sum() * torch.nan)

    def _first_finite_run(self, init: Mapping[str, Any]) -> tuple[Run, int]:
        first: ModelError | None = None
        shapes: dict[str, torch.Size] = {}
        self._survey(probe.trial_point(0, init, shapes), init)
        for attempt in range(ATTEMPTS):
            choose = probe.trial_point(attempt, init, shapes)
            try:
                with pyro.validation_enabled(True), _explained(), probe.Footprint() as footprint:
                    run = self.run(choose)
                    self.care = probe.special_sites(run)
                    terms = self.terms(run)
                    probe.check_terms(run, terms, self.nesting)
                    total = sum(self._totals(run, terms))
                if not torch.as_tensor(total).isfinite():
                    raise ModelError("The data have zero probability under the model.")
                return run, footprint.bytes
            except ModelError as error:
                first = first or error
        assert first is not None
        raise first

    def _survey(self, choose: Chooser, init: Mapping[str, Any]) -> None:
        """Run without enumeration to find the plates, and refuse what no point can mend."""
        with contextlib.suppress(*NUMERICAL), pyro.validation_enabled(False), Run(choose) as run:
            self.call()
        if unknown := [name for name in init if name not in run.free]:
            raise ValueError(
                f"init names {unknown[0]!r}, but the continuous latent sites are {list(run.free)}."
            )
        if run.subsampled:
            raise probe.RandomDensity(f"The plate {run.subsampled[0]!r} is subsampled.")
        if any(is_enumerated(msg) for msg in run.sites.values()):
            frames = [f for msg in run.sites.values() for f in msg["cond_indep_stack"]]
            self.nesting = max((-f.dim for f in frames if f.vectorized), default=0)

    def _check_repeatable(self) -> None:
        state = torch.get_rng_state()
        with torch.no_grad(), pyro.validation_enabled(False):
            once, again = (sum(self._parts(self.point).values()) for _ in range(2))
        drew = not torch.equal(state, torch.get_rng_state())
        torch.set_rng_state(state)
        if drew or once != again:
            raise probe.RandomDensity(
                "The model's log-density changes from call to call at the same latent values: it "
                "draws random numbers outside pyro.sample, or keeps state."
            )


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    """Turn the failure of a distribution's argument check into a `ModelError`."""
    try:
        yield
    except (ValueError, *NUMERICAL) as error:
        if isinstance(error, ModelError) or str(error).startswith("init["):
            raise
        reason = " ".join(str(error).split(", but found invalid values")[0].split())
        raise ModelError(
            f"The model cannot be evaluated: {reason}. Look for missing values in the data, or "
            "give starting values."
        ) from error


def _changing(name: str) -> ModelError:
    return ModelError(
        f"The latent site {name!r} exists for some values of the other latents and not for "
        "others. Sample it always, or use a guide of your own."
    )


def _add(total: Any, term: Tensor) -> Tensor:
    return total + term if isinstance(total, Tensor) else term


def _tensor(value: Any, like: Tensor) -> Tensor:
    return value if isinstance(value, Tensor) else torch.zeros((), dtype=like.dtype).to(like.device)
