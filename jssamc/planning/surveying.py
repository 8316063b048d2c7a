"""The modes of a target that a population has already explored."""

import jax
import numpy as np

from jssamc.planning.descent import BATCH
from jssamc.planning.model import MAX_PARAMETERS, Data, Scorer, flat_model, rows_of
from jssamc.planning.modes import PILOTS, Modes, report
from jssamc.planning.population import Population
from jssamc.planning.search import Mode, Search
from jssamc.positions import is_real
from jssamc.support import PyTree

_LEAST_BUDGET = 20_000
_INFLATION = 16  # about what flattening the target would do to a normal


def can_survey(population: Population) -> bool:
    leaves = jax.tree.leaves(population.walkers.position)
    return (
        all(map(is_real, leaves))
        and sum(x.size for x in leaves) <= MAX_PARAMETERS * population.size
    )


def surveyed(
    population: Population, hot: PyTree | None, budget: float, of_density: bool = True
) -> Modes | None:
    """The modes that the walkers are in, and any that pilots find among the points `hot`.

    None if the `budget` is too small, or if the walkers are in nothing like a mode.
    """
    if budget < _LEAST_BUDGET or not can_survey(population):
        return None
    sampler, example = population.sampler, population.take(0)
    density, statistic = sampler.logdensity_fn, getattr(sampler.partition, "fn", None)
    prior, likelihood = (None, density) if of_density else (density, statistic)
    scorer = Scorer(flat_model(prior, likelihood, example)[0], Data(population.params))
    points = rows_of("position", population.walkers.position, example)
    centre = np.median(points, 0)
    pool = centre + _INFLATION * (points - centre) if hot is None else rows_of("hot", hot, example)
    search = Search(scorer, population.rng, pool, PILOTS, budget)

    def inside() -> np.ndarray:
        held = [mode.normal.contains(points, 5) for mode in search.modes]
        return np.reshape(held, (len(held), len(points))).astype(bool)

    search.take(points[:BATCH])
    if len(strays := points[~inside().any(0)]):
        search.take(strays[:BATCH])
    occupied = [mode for mode, held in zip(search.modes, inside(), strict=True) if held.any()]
    modes = None
    if occupied:
        log_total = np.logaddexp.reduce([mode.log_mass for mode in occupied])
        log_total -= np.log(inside().any(0).mean())

        def doubtful() -> list[Mode]:
            """Where there are walkers, the flattening has found it, whatever the pilots did."""
            empty = [m for m, held in zip(search.modes, inside(), strict=True) if not held.any()]
            return [mode for mode in search.doubtful(log_total) if mode in empty]

        while search.can_go_on and (search.rounds < 2 or doubtful()):
            search.run_round()
        modes = report(search, log_total, doubtful())
    population.num_evaluations += scorer.spent
    return modes
