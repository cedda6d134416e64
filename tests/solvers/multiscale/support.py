"""What the stages that were run say about a run."""

import itertools

from geomatch.solvers.multiscale.state import Stage


def phases_of_finest_level(stages):
    finest = stages[len(stages) - stages[::-1].index(Stage.REFINE) :]
    return list(itertools.pairwise(finest)).count((Stage.CLOSE_AUCTION, Stage.AUGMENT))
