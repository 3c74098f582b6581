"""The result of `fit`."""

import html
import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ...errors import check_choice, check_int
from ...multilevel import LogMean, unbiased_log_mean
from ..posterior import Posterior, affordable_draws
from ..problem import Problem
from ..progress import COLUMNS
from . import export, forward, plots, rows, storage, summary
from .storage import Record

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_SUMMARY_DRAWS, _SUMMARY_BYTES = 8192, 2**27
_SHOWN_ROWS = 30


class Fit:
    """A fitted posterior, with its own copy of every parameter. `fit` and `load` make one.

    Attributes:
        converged: Whether the optimiser found no more to gain.
        elbo: The evidence lower bound, from fresh draws; ``elbo_stderr`` is its standard error.
        pareto_k: How heavy the tail of p/q is. Above 0.7 the guide misses part of the posterior.
            NaN after a fit on ``batches``, where the whole density is never seen.
        warnings: Each reason to doubt the fit, with what to try; empty if there is none.
        method: The guide and the optimiser that were used, in words.
        model: The model at the fitted parameters.
        guide: A Pyro guide at the fitted parameters. Give both to ``pyro.infer.Predictive``.
    """

    def __init__(self, problem: Problem, posterior: Posterior, record: Record) -> None:
        self._problem, self._posterior, self._record = problem, posterior, record
        verdict = record.verdict
        self.converged: bool = verdict.converged
        self.elbo: float = verdict.elbo
        self.elbo_stderr: float = verdict.elbo_stderr
        self.pareto_k: float = verdict.pareto_k
        self.warnings: list[str] = list(verdict.warnings)
        self.method: str = record.method
        self.model: Callable[..., Any] = problem.bind(problem.model)
        self.guide: Callable[..., Any] = problem.bind(posterior.guide)

    @property
    def params(self) -> dict[str, Tensor]:
        """A copy of each ``pyro.param`` of the model and of a guide of your own, constrained."""
        return self._problem.scope.constrained()

    @property
    def history(self) -> "DataFrame":
        """The optimiser's path: ``step``, ``seconds``, ``draws`` in a step, and their ``elbo``."""
        from pandas import DataFrame

        return DataFrame(self._record.history, columns=list(COLUMNS))

    def sample(self, n: int, *, seed: int | None = None) -> dict[str, Tensor]:
        """Return ``n`` independent draws of each latent and deterministic site, constrained."""
        with self._problem.reading(seed):
            return self._posterior.draw(check_int("n", n))

    def summary(
        self, sites: str | Sequence[str] | None = None, *, linear_response: bool = False
    ) -> "DataFrame":
        """Return each element's ``mean``, ``sd``, ``q05``, ``median`` and ``q95``.

        Args:
            sites: The latent or deterministic sites to list; all of them by default.
            linear_response: For the diagonal guide, whose sds are too small wherever latents are
                correlated, add the corrected ones as ``sd_lr``.
        """
        posterior = self._posterior
        with self._problem.reading(self._record.seed):
            size = affordable_draws(posterior, _SUMMARY_DRAWS, _SUMMARY_BYTES)
            table = _table(posterior, size, sites)
            if linear_response:
                sds = _table(posterior.linear_response(), size, sites)["sd"]
                table.insert(2, "sd_lr", sds.to_numpy())
        return table

    def predict(
        self,
        *args: Any,
        num_samples: int = 1000,
        redraw: Sequence[str] | None = None,
        extend: Sequence[str] = (),
        model_kwargs: Mapping[str, Any] | None = None,
        seed: int | None = None,
    ) -> dict[str, Tensor]:
        """Simulate the model on ``args`` from posterior draws; without any, on the fitted data.

        Observed sites are drawn anew, whatever is passed for them. For new rows, the latents in
        the rows' plate are drawn from the model; ``redraw`` names those sites yourself. Sites in
        ``extend`` keep their fitted entries and draw only later ones, as a forecast needs.

        Returns:
            ``{site: tensor[num_samples, ...]}`` for each observed, deterministic and redrawn site.
        """
        problem, size = self._problem, check_int("num_samples", num_samples)
        kwargs = dict(model_kwargs or {})
        if not args and model_kwargs is None:
            args, kwargs = problem.args, problem.kwargs
        with problem.reading(seed):
            example, draws = self._posterior.example(), self._posterior.draw(size)
            latents = forward.latents(example, draws)
            grown = summary.select(latents, extend)
            if redraw is None:
                fresh = rows.to_redraw(problem, example, args, kwargs, grown)
            else:
                fresh = set(summary.select(latents, redraw)) - set(grown)
            values = forward.latents(example, draws, fresh)
            return forward.predict(lambda: problem.model(*args, **kwargs), values, size, grown)

    def log_evidence(
        self, *, replicates: int = 128, num_particles: int = 64, seed: int | None = None
    ) -> LogMean:
        """Estimate log p(data) without bias, for comparing models: ``.value`` and ``.stderr``.

        The guide is the proposal, so the estimate is as reliable as `pareto_k` says, and it warns
        if that is poor. An improper prior leaves the evidence defined only up to a constant.
        """
        if self._problem.batched:
            raise ValueError("log_evidence needs all the data at once, but the fit used batches.")
        with self._problem.reading(seed):
            return unbiased_log_mean(
                self._posterior.log_weights, replicates=replicates, num_particles=num_particles
            )

    def plot(
        self, kind: str | None = None, *, sites: str | Sequence[str] | None = None
    ) -> "Figure":
        """Plot the ``"convergence"``, ``"marginals"`` and ``"predictive"`` check, or one of them.

        At most 12 marginals are shown; ``sites`` chooses which.
        """
        kinds = plots.KINDS if kind is None else [check_choice("kind", kind, plots.KINDS)]
        panels, seed = [], self._record.seed
        if "convergence" in kinds:
            panels += plots.convergence(self.history, self.elbo)
        with self._problem.reading(seed):
            observed = forward.observations(self._posterior.example())
            size = affordable_draws(self._posterior, 4096, _SUMMARY_BYTES)
        if "predictive" in kinds and observed:
            simulated = self.predict(num_samples=plots.REPLICATES, seed=seed)
            replicates = forward.stacked({k: x for k, x in simulated.items() if k in observed}, 1)
            panels += plots.predictive(forward.stacked(observed, 0), replicates)
        if "marginals" in kinds:
            draws = self.sample(size, seed=seed)
            panels += plots.marginals({name: draws[name] for name in summary.select(draws, sites)})
        return plots.figure(panels)

    def to_arviz(self, num_samples: int = 2000, *, seed: int | None = None) -> Any:
        """Return the posterior, its predictions, the data and their pointwise log-likelihood.

        The result is a ``DataTree``, or on ArviZ 0.x an ``InferenceData``. The independent draws,
        rounded up to a multiple of four, are laid out as four chains.
        """
        size = -(-check_int("num_samples", num_samples) // export.CHAINS) * export.CHAINS
        with self._problem.reading(seed):
            example, draws = self._posterior.example(), self._posterior.draw(size)
            values, observed = forward.latents(example, draws), forward.observations(example)
            predicted = forward.predict(self._problem.call, values, size)
            likelihood = forward.log_likelihood(self._problem, example, values, size)
        groups = {
            "posterior": draws,
            "posterior_predictive": forward.stacked({k: predicted[k] for k in observed}, 1),
            "log_likelihood": forward.stacked(likelihood, 1),
        }
        return export.to_arviz(example, groups, forward.stacked(observed, 0))

    def in_use(self) -> AbstractContextManager[None]:
        """Return a context in which your modules and ``pyro.param`` have the fitted values."""
        return self._problem.scope.active()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, but not the model or the data, to one file that `load` reads."""
        storage.save(path, self._problem, self._posterior, self._record)

    def __repr__(self) -> str:
        table = self.summary().to_string(max_rows=_SHOWN_ROWS, float_format="{:.4g}".format)
        return "\n".join([*self._header(), table])

    def _repr_html_(self) -> str:
        table = self.summary().to_html(max_rows=_SHOWN_ROWS, float_format="{:.4g}".format)
        return "".join(f"<p>{html.escape(line)}</p>" for line in self._header()) + table

    def _header(self) -> list[str]:
        state = "converged" if self.converged else "not converged"
        return [
            f"Fit: {self.method}; {state}",
            f"ELBO {self.elbo:.2f} ± {self.elbo_stderr:.2f}, Pareto k-hat {self.pareto_k:.2f}",
            *(f"Warning: {text}" for text in self.warnings),
        ]


def _table(posterior: Posterior, size: int, sites: str | Sequence[str] | None) -> "DataFrame":
    draws = posterior.draw(size, even=True)
    return summary.table({name: draws[name] for name in summary.select(draws, sites)})
