"""A character-level LSTM whose unrolled length is the level (Beatson and Adams, 2019).

Level l is the mean cross-entropy over the first ``2**l + 1`` characters of random passages.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from mlmcvi.multilevel import Levels


class Network(nn.Module):
    """An embedding, one LSTM layer and a linear read-out."""

    def __init__(self, alphabet: int, embedding: int = 32, hidden: int = 64) -> None:
        super().__init__()
        self.embed = nn.Embedding(alphabet, embedding)
        self.lstm = nn.LSTM(embedding, hidden)
        self.read = nn.Linear(hidden, alphabet)

    def forward(self, text: Tensor, starts: Tensor, length: int) -> Tensor:
        """Return the mean loss in bits at each of ``length`` positions after ``starts``."""
        passages = text[torch.arange(length + 1, device=text.device)[:, None] + starts]
        logits = self.read(self.lstm(self.embed(passages[:-1]))[0])
        nats = nn.functional.cross_entropy(
            logits.flatten(0, 1), passages[1:].flatten(), reduction="none"
        )
        return nats.view(length, -1).mean(1) / math.log(2)


def hierarchy(network: Network, text: Tensor, *, max_level: int = 6, batch: int = 16) -> Levels:
    """Return the training loss, in bits per character, on ``batch`` passages of ``text``."""

    def losses(levels: Sequence[int]) -> list[Tensor]:
        starts = torch.randint(len(text) - 2**max_level - 1, (batch,), device=text.device)
        bits = network(text, starts, 2 ** levels[-1] + 1)
        return [bits[: 2**level + 1].mean() for level in levels]

    return Levels(losses, max_level=max_level, cost=lambda level: 2**level + 1, reuse=True)


def encode(text: str) -> Tensor:
    """Return each character's rank in the text's own alphabet."""
    return torch.tensor([ord(character) for character in text]).unique(return_inverse=True)[1]


def simulate(length: int = 5000, *, seed: int = 0) -> Tensor:
    """Return encoded text in which the letter after each space repeats the one before it."""
    letters = torch.randint(1, 5, (length // 3 + 1,), generator=torch.Generator().manual_seed(seed))
    return torch.stack([letters, torch.zeros_like(letters), letters], 1).flatten()[:length]
