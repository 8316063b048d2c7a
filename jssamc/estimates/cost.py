"""How many evaluations of the log density a run takes."""

from typing import Any, NamedTuple

import numpy as np

from jssamc.core.layout import Layout
from jssamc.core.sampler import Sampler
from jssamc.core.state import State
from jssamc.derivatives import GRADIENT_COST
from jssamc.moves import affine
from jssamc.moves.base import MOST_REFITS, Move
from jssamc.moves.tuning import affine_points, setup_cost
from jssamc.support import PyTree, is_traced


class Cost(NamedTuple):
    """Over all chains. Copies that fill vector lanes, and a back end's check, are left out."""

    fixed: int = 0
    per_step: int = 0
    per_round: int = 0
    round_steps: int = 1
    fits: int = 0  # the most that the fits to a neck take
    steps_to_fit: int = 0  # in fewer, there are too few draws for any

    def of(self, steps: Any) -> Any:
        once = self.fixed + self.fits * (steps >= self.steps_to_fit)
        return once + self.per_step * steps + self.per_round * (steps // self.round_steps)

    def steps_within(self, evaluations: float) -> int:
        per_round = self.per_step * self.round_steps + self.per_round
        plain, fitted = (
            int((evaluations - self.fixed - fits) * self.round_steps // per_round)
            for fits in (0, self.fits)
        )
        return max(min(plain, self.steps_to_fit - 1), fitted)

    def after(self, spent: int) -> "Cost":
        return self._replace(fixed=self.fixed + spent)


def extra_evaluations(state: State) -> Any:
    """Those that a move of varying cost has tallied."""
    if (tally := state.chains.ledger.extra_evaluations) is None:
        return 0
    if is_traced(tally):
        return tally.value.sum(-1)
    return np.sum(tally, (0, -1), float).astype(int).tolist()


def cost_of(sampler: Sampler, position: PyTree, chains: int, layout: Layout) -> Cost:
    move: Move = sampler.move
    each, walkers = move.evaluations(position), chains * layout.walkers
    calibration = setup_cost(move, position) if sampler.tuning is None else 0
    probed = affine_points(move, position)
    # A local move's walkers are scored again each round, and its best positions at the end.
    return Cost(
        fixed=walkers * each + chains * (calibration + move.is_local),
        per_step=chains * each,
        per_round=walkers * each * move.is_local,
        round_steps=layout.round_blocks * layout.walkers * sampler.kappa,
        fits=chains * MOST_REFITS * GRADIENT_COST * probed,
        steps_to_fit=sampler.kappa * min(probed, affine.LEAST_POINTS),
    )
