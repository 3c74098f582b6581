"""The global random generators of torch, NumPy and Python, which users' programs draw from."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from .errors import check_int


def seed_everything(seed: int, only_torch: bool = False) -> None:
    """Seed all the generators."""
    torch.default_generator.manual_seed(seed)
    if torch.cuda.is_initialized():
        torch.cuda.manual_seed_all(seed)
    if not only_torch:
        np.random.seed(seed % 2**32)
        random.seed(seed)


@contextmanager
def private_randomness(only_torch: bool = False) -> Iterator[None]:
    """Leave the generators as the block found them."""
    gpus = torch.cuda.get_rng_state_all() if torch.cuda.is_initialized() else []
    own = torch.get_rng_state()
    others = None if only_torch else (np.random.get_state(), random.getstate())
    try:
        yield
    finally:
        torch.set_rng_state(own)
        if others:
            np.random.set_state(others[0])
            random.setstate(others[1])
        if gpus:
            torch.cuda.set_rng_state_all(gpus)


def choose_seed(seed: int | None) -> int:
    """Return ``seed``, or for None one drawn from torch's generator."""
    if seed is None:
        return int(torch.randint(2**62, (), device="cpu"))
    return check_int("seed", seed, 0)


@contextmanager
def seeded(seed: int | None) -> Iterator[None]:
    """Seed the generators for a block, and then put them back as they were."""
    seed = choose_seed(seed)
    with private_randomness():
        seed_everything(seed % (2**32 - 5))  # torch's CPU generator ignores the higher bits
        yield
