"""Inputs for the default method, and what the stages that were run say about a run."""

import itertools

import numpy as np

from geomatch.solvers.multiscale.state import Stage
from tests.support import uniform


def near_copy(count, replaced, dim=3, jitter=0.01, seed=0):
    """The jitter is in spacings."""
    a, others = uniform(count, dim=dim, seed=seed)
    b = a + np.random.default_rng(seed).normal(size=a.shape) * jitter / count ** (1 / dim)
    b[:replaced] = others[:replaced]
    return a, b


def phases_of_finest_level(stages):
    finest = stages[len(stages) - stages[::-1].index(Stage.REFINE) :]
    return list(itertools.pairwise(finest)).count((Stage.CLOSE_AUCTION, Stage.AUGMENT))
