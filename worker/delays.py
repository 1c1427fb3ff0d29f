"""Delays that make a worker a straggler on purpose, for experiments."""

import random
from collections.abc import Iterator


def delays(shift: float, tail: float, seed: int | None) -> Iterator[float]:
    """Yield the seconds to wait in one job after another: `shift` plus an exponential whose mean is `tail`."""
    generator = random.Random(seed)
    while True:
        yield shift + (generator.expovariate(1 / tail) if tail else 0)
