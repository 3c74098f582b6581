"""An unbiased estimate of -log p(data), and of its gradient in the model's parameters.

The logarithm of a mean of K importance weights is too low by O(1/K), and its maximiser is not the
maximum-likelihood estimate. Antithetic differences between K, 2K, 4K, ... weights, cut off at a
random level, remove that bias at a finite expected cost (Ishikawa and Goda, 2021).
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..engine.call import Call
from ..engine.core import Draws, Engine
from ..engine.replay import Run
from ..engine.survey import Survey
from ..engine.weights import Structure, Weights
from ..engine.weights_probe import probe
from ..errors import ModelError, check_choice
from ..multilevel import Adaptive, RussianRoulette, Scheme, geometric
from ..multilevel.log_mean import warn_if_heavy
from ..multilevel.pyramid import Pyramid
from ..multilevel.tails import pareto_k
from ..noise import Noise, mix
from .base import Estimate, Estimator, Model

_FIRST_TAIL_CHECK = 256  # steps that a guide gets to train before its weights are judged
_TAIL_SAMPLE = 2**17
_STRUCTURES_KEPT = 16


class EvidenceLoss(Estimator):
    """A loss whose expectation is -log p(data), for maximum-likelihood fits and model comparison.

    Every parameter that the model uses gets an unbiased gradient of it. The evidence does not
    depend on the guide, so the guide's own parameters get the doubly reparameterised gradient of
    the ``num_particles``-sample bound, or the ELBO's gradient where that does not apply.

    If one plate holds all latent sites, each datum has its own logarithm, and the plate may be
    subsampled. Each has its own level too, if model and guide choose their data by the plate's
    indices. Otherwise the program has one weight, and subsampling is refused.

    Args:
        num_particles: The draws at level 0. Level l has ``num_particles * 2**l``, and the default
            scheme takes 2.2 times ``num_particles`` on average.
        scheme: A scheme of `mlmcvi.multilevel`, other than ``Adaptive``; its batch sizes count for
            each datum. By default ``RussianRoulette(geometric(1.5), stratified=True)``. Unbounded
            levels are capped at 18, or lower where many data share a level; reaching the cap warns.
        backend: ``"auto"``, ``"vmap"`` or ``"loop"``.
        seed: Seeds the draws. With None they follow ``pyro.set_rng_seed``.
        **options: Those of ``Trace_ELBO``.

    Attributes:
        pareto_k: The tail shape of the weights when last checked, or None. Above 0.5 their
            variance is infinite, and the loss warns. Checks come at steps 256, 512, 1024, ... (from
            step 1 for a guide with nothing to learn), and at calls 1, 2, 4, ... of `loss`.
    """

    def __init__(
        self,
        num_particles: int = 16,
        *,
        scheme: Scheme | None = None,
        backend: str = "auto",
        seed: int | None = None,
        **options: Any,
    ) -> None:
        check_choice("backend", backend, ("auto", "vmap", "loop"))
        super().__init__(num_particles, backend=backend, seed=seed, **options)
        if scheme is not None and (not isinstance(scheme, Scheme) or isinstance(scheme, Adaptive)):
            raise TypeError(
                "scheme must be a SingleTerm, RussianRoulette, FixedLevel or AllLevels, "
                f"but it is {scheme!r}."
            )
        self.scheme = scheme or RussianRoulette(geometric(1.5), stratified=True)
        self.pareto_k: float | None = None
        self._steps = self._values = 0
        self._warned = False
        self._structures: dict[int, tuple[Survey, Structure]] = {}
        self._explanation = ""

    def explain(self) -> str:
        """Say how the latest step ran: its backend, its levels and the guide's gradient."""
        return self._explanation or super().explain()

    def state_dict(self) -> dict[str, Any]:
        """Return what `load_state_dict` needs to go on from here, as numbers and tensors."""
        own = {"checks": [self._steps, self._values], "scheme": self.scheme.state_dict()}
        return super().state_dict() | own

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._steps, self._values = state["checks"]
        self.scheme.load_state_dict(state["scheme"])

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_structures": {}}

    def _value(self, model: Model, guide: Model, call: Call) -> float:
        engine, seed = self._engine(model, guide, landing=True), self._loss_seeds.next()
        self._values += 1

        def action(survey: Survey) -> float:
            step = self._prepare(engine, survey, call, seed)
            with torch.no_grad():
                loss = step.run()[0]
            if math.isfinite(loss) and self._values.bit_count() == 1:
                self._check_tails(step)
            return loss

        return engine.attempt(call, action)

    def _estimate(self, model: Model, guide: Model, call: Call, run: Run | None) -> Estimate:
        engine, seed = self._engine(model, guide, landing=True), self._seeds.next()
        self._steps += 1

        def action(survey: Survey) -> Estimate:
            step, parameters = self._prepare(engine, survey, call, seed), survey.parameters
            survey.touched.clear()
            with torch.enable_grad():
                loss, gradient = step.run()
            self.evaluations += step.draws
            if not (math.isfinite(loss) and gradient.isfinite().all()):
                draws = Draws("iid", seed, self.num_particles)
                problem = engine.diagnose(survey, call, parameters.read(), draws)
                return Estimate(parameters, loss, None, (), step.draws, problem)
            names = [name for name in parameters.named if name in survey.touched]
            first = _FIRST_TAIL_CHECK if any(step.structure.guide_only) else 1
            if self._steps >= first and self._steps.bit_count() == 1:
                self._check_tails(step)
            return Estimate(parameters, loss, gradient, names, step.draws)

        return engine.attempt(call, action)

    def _prepare(self, engine: Engine, survey: Survey, call: Call, seed: int) -> "_Step":
        batched = not survey.no_vmap and self.backend != "loop"
        if id(survey) not in self._structures:
            kept = list(self._structures.items())[1 - _STRUCTURES_KEPT :]
            self._structures = {**dict(kept), id(survey): (survey, probe(survey, call, batched))}
        weights = Weights(survey, self._structures[id(survey)][1], call, batched)
        self._explanation = _describe(weights)
        return _Step(weights, self.scheme, self.num_particles, seed)

    def _check_tails(self, step: "_Step") -> None:
        logs = step.normalised_weights()
        if logs.isnan().any():
            return  # steps that meet such draws are skipped, and say why
        self.pareto_k = pareto_k(logs)
        self._warned = self._warned or warn_if_heavy(self.pareto_k, logs)


class _Step:
    """One estimate. Blocks of weights are cut into *slots*: a datum's particles in one pass."""

    def __init__(self, weights: Weights, scheme: Scheme, block_size: int, seed: int) -> None:
        self.weights, self.structure, self.seed = weights, weights.structure, seed
        survey, plate = weights.survey, weights.structure.plate
        self.count = plate.count if plate else 1
        self.indexed = plate is not None and not self.structure.not_indexed
        # Narrow passes waste little on padding; wide ones share the work that draws have in common.
        widest = min(max(2, block_size // 4) if self.indexed else block_size, survey.chunk)
        self.width = next(w for w in range(widest, 0, -1) if block_size % w == 0)
        self.slots_per_block = block_size // self.width
        generator = torch.Generator().manual_seed(seed)
        cap = 18 if self.indexed else min(18, max(8, 24 - self.count.bit_length()))
        own = self.count if self.indexed else 1
        self.pyramid = Pyramid(scheme, own, block_size, cap, generator)
        self.batch = self.positions = torch.arange(self.count, device="cpu")
        if plate and plate.count < plate.size:
            chosen = np.random.default_rng(seed).choice(plate.size, plate.count, replace=False)
            self.batch = torch.from_numpy(chosen)
        self.passes = self.slots = len(self.pyramid.owners) * self.slots_per_block
        if self.indexed:
            padding = torch.randperm(self.count, generator=generator, device="cpu")
            owners = self.pyramid.owners.repeat_interleave(self.slots_per_block)
            self.positions = torch.cat([owners, padding[: -self.slots % self.count]])
            self.positions = self.positions.view(-1, self.count)
            self.passes = len(self.positions)
        self.draws = self.passes * self.width

    def run(self) -> tuple[float, Tensor]:
        """Return the loss and, if gradients are enabled, the flat gradient.

        What does not fit in memory at once is evaluated twice: for the weights, which decide how
        much each particle counts, and then for the gradient.
        """
        gradient = torch.zeros_like(self.weights.survey.parameters.read())
        if not self.passes:  # a single term beyond the cap
            return 0.0, gradient
        wanted, whole = torch.is_grad_enabled(), self.draws <= self.weights.survey.chunk
        sums, outside = [], []
        with torch.set_grad_enabled(wanted and whole):
            for _, found in self._chunks():
                sums.append(found["log_weight"].detach().logsumexp(1))
                outside.append(found.get("outside", torch.zeros(1)).detach().flatten())
        value, *per_slot = self._weigh(torch.cat(sums))
        if wanted:
            for span, part in [(slice(None), found)] if whole else self._chunks():
                gradient += self._gradient(part, *(x[span, None] for x in per_slot))
        return -self.weights.scale * value - self._constant(torch.cat(outside)), gradient

    def _chunks(self) -> Iterator[tuple[slice, dict[str, Tensor]]]:
        size = self.weights.survey.chunk // self.width
        for start in range(0, self.passes, size):
            span = slice(start, min(start + size, self.passes))
            bits = self._bits(mix(self.seed, start), span.stop - start, self.width)
            positions = self.positions[span] if self.indexed else self.positions
            yield span, self.weights(bits, positions, self.batch)

    def _bits(self, seed: int, passes: int, width: int) -> Tensor:
        survey = self.weights.survey
        bits = next(Noise("iid", survey.layout.width).chunks(seed, passes, width, width))
        return bits.to(survey.parameters.device)

    def _weigh(self, sums: Tensor) -> tuple[float, Tensor, Tensor]:
        """Return the estimate, and for each slot its block's log-sum and derivative."""
        used = sums.flatten()[: self.slots] if self.indexed else sums
        blocks = used.unflatten(0, (-1, self.slots_per_block)).logsumexp(1)
        value, slopes = self.pyramid(blocks - math.log(self.width * self.slots_per_block))

        def spread(x: Tensor, padding: float) -> Tensor:
            x = x.repeat_interleave(self.slots_per_block, 0).flatten()
            return torch.cat([x, x.new_full((sums.numel() - len(x),), padding)]).view_as(sums)

        return value, spread(blocks, math.inf), spread(slopes, 0.0)

    def _gradient(self, found: dict[str, Tensor], block: Tensor, slope: Tensor) -> Tensor:
        parameters, scale = self.weights.survey.parameters, self.weights.scale
        log_weight = found["log_weight"]
        share = (log_weight.detach() - block).exp()
        for_model = [(found.get("held", log_weight), -scale * slope * share)]
        if "outside" in found:
            for_model.append((found["outside"], torch.full_like(found["outside"], -1 / self.draws)))
        if "elbo" in found:
            for_guide = [(found["elbo"], torch.full_like(found["elbo"], 1 / self.draws))]
        else:
            per_datum = len(self.pyramid.owners) / (self.count if self.indexed else 1)
            for_guide = [(log_weight, -scale / per_datum * share.square())]
        parts = [torch.zeros_like(leaf) for leaf in parameters.leaves]
        for own, pairs in (False, for_model), (True, for_guide):
            chosen = [i for i, flag in enumerate(self.structure.guide_only) if flag == own]
            pairs = [pair for pair in pairs if pair[0].requires_grad]
            if chosen and pairs:
                outputs, seeds = zip(*pairs, strict=True)
                leaves = [parameters.leaves[i] for i in chosen]
                found_parts = torch.autograd.grad(
                    outputs, leaves, seeds, retain_graph=True, materialize_grads=True
                )
                for i, part in zip(chosen, found_parts, strict=True):
                    parts[i] = part
        return parameters.join(parts)

    def _constant(self, outside: Tensor) -> float:
        low, high = (float(x) for x in outside.aminmax())
        if high - low > 1e-4 * (1 + abs(high)):
            raise ModelError(
                f"One of the sites {sorted(self.structure.outside)} depends on a latent site in "
                "some draws, so it cannot stay outside the logarithm. Move it into the plate."
            )
        return high

    @torch.no_grad()
    def normalised_weights(self) -> Tensor:
        """Return fresh log-weights, each datum's divided by their mean, to judge their tail by."""
        count = min(4096, max(256, _TAIL_SAMPLE // self.count)) if self.weights.batched else 256
        size, positions = self.weights.survey.chunk, torch.arange(self.count, device="cpu")
        parts = []
        for start in range(0, count, size):
            bits = self._bits(mix(self.seed, start, 1), 1, min(size, count - start))
            found = self.weights(bits, positions, self.batch)["log_weight"]
            parts.append(found[0, :, :: -(-count * self.count // _TAIL_SAMPLE)].clone())
        logs = torch.cat(parts)
        return (logs - logs.logsumexp(0) + math.log(count)).flatten()


def _describe(weights: Weights) -> str:
    structure, reason = weights.structure, weights.survey.no_vmap
    backend = "vmap" if weights.batched else f"loop, because {reason or 'it was asked for'}"
    if structure.plate is None:
        levels = f"The program has one weight and one level, because {structure.not_split}."
    else:
        levels = f"Each datum of {structure.plate.name!r} has its own logarithm" + (
            f", but they share a level, because {structure.not_indexed}."
            if structure.not_indexed
            else " and its own level."
        )
    gradient = "the doubly reparameterised" if structure.doubly else "the ELBO's"
    return f"Backend: {backend}. {levels} The guide gets {gradient} gradient."
