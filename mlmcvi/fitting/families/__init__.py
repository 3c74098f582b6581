"""The built-in guides: a `Family` a file, each listed in `FAMILIES`."""

from .base import Array, Chart, Evaluation, Family, as_array
from .diagonal import Diagonal
from .full_rank import FullRank
from .guide import FamilyGuide, TrainableGuide
from .sample import Sample, power_of_two

__all__ = [
    "FAMILIES",
    "Array",
    "Chart",
    "Diagonal",
    "Evaluation",
    "Family",
    "FamilyGuide",
    "FullRank",
    "Sample",
    "TrainableGuide",
    "as_array",
    "choose_family",
    "power_of_two",
]

FAMILIES: dict[str, type[Family]] = {Diagonal.name: Diagonal, FullRank.name: FullRank}
AUTO_FULL_RANK = 256
"""``"auto"`` takes full rank up to this many latents."""


def choose_family(guide: str, dim: int, *, subsampled_latents: bool = False) -> type[Family]:
    """Return the family that ``guide=`` means for ``dim`` latents, if it can hold that many."""
    if guide == "auto":
        return FullRank if dim <= AUTO_FULL_RANK and not subsampled_latents else Diagonal
    family = FAMILIES[guide]
    if dim > family.max_dim:
        raise ValueError(
            f"guide={guide!r} handles up to {family.max_dim:,} latents, but the model has "
            f"{dim:,}. Use 'diagonal', or Pyro's AutoLowRankMultivariateNormal."
        )
    return family
