"""One estimate of the evidence: its levels, the passes that they take, and its gradient."""

import functools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...errors import ModelError
from ...multilevel import Pyramid, Scheme
from ...noise import Noise, mix
from .weights import Weights

_TAIL_SAMPLE = 2**17


class EvidenceStep:
    """One estimate. A *slot* is a datum's particles in one pass: a block, if memory allows."""

    def __init__(
        self, weights: Weights, scheme: Scheme, block_size: int, noise: str, seed: int
    ) -> None:
        self.weights, self.structure, self.seed = weights, weights.structure, seed
        self.noise = noise
        survey, plate = weights.survey, weights.structure.plate
        self.count = plate.count if plate else 1
        self.indexed = plate is not None and not self.structure.not_indexed
        widest = min(block_size, survey.chunk)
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
            bits = self._bits(mix(self.seed, start), span.stop - start, self.width, self.noise)
            positions = self.positions[span] if self.indexed else self.positions
            yield span, self.weights(bits, positions, self.batch)

    def _bits(self, seed: int, passes: int, width: int, kind: str) -> Tensor:
        """Return ``[passes, width, noise]``. Each pass shifts a Sobol net in its own way."""
        survey, rows = self.weights.survey, width if kind == "iid" else 1
        bits = next(Noise("iid", survey.layout.width).chunks(seed, passes, rows, rows))
        if kind == "sobol":
            bits = bits ^ _net(survey.layout.width, width)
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
            bits = self._bits(mix(self.seed, start, 1), 1, min(size, count - start), "iid")
            found = self.weights(bits, positions, self.batch)["log_weight"]
            parts.append(found[0, :, :: -(-count * self.count // _TAIL_SAMPLE)].clone())
        logs = torch.cat(parts)
        return (logs - logs.logsumexp(0) + math.log(count)).flatten()


@functools.lru_cache(maxsize=4)
def _net(columns: int, count: int) -> Tensor:
    return next(Noise("sobol", columns).chunks(0, 1, count, count))
