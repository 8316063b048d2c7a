"""The plan for a posterior that Hamiltonian steps and jumps cover, with no flattening."""

from dataclasses import replace
from typing import cast

import jax
import numpy as np

from jssamc.core.rule import Unweighted
from jssamc.core.sampler import Sampler
from jssamc.estimates.result import Result
from jssamc.moves.hamiltonian import Hamiltonian, HamiltonianWithJumps
from jssamc.moves.jumps import Jumps
from jssamc.moves.metric import MOST_DENSE
from jssamc.partitions import by_energy
from jssamc.planning.modes import Modes
from jssamc.planning.particles import Particles
from jssamc.planning.plan import Plan
from jssamc.planning.search import LIGHTEST_SAMPLED
from jssamc.planning.trajectories import WarmUp, WarmUpWithJumps, Window
from jssamc.support import record
from jssamc.target.batches import take

_REGIONS = 8  # of the energy, with equal masses
_ROUND_STEPS = 25
_MOST_MODES = 32  # with more, too few of the particles are in each to tell
_LEAST_ENTRIES, _LEAST_RENEWAL = 8, 0.02  # into each such mode: in all, and for each draw there


@record
class PosteriorRule(Unweighted):
    """Short rounds, as a step is a whole trajectory; and no second attempt, as nothing is tuned."""

    may_start_over = False

    def steps_per_round(self, usual: int) -> int:
        return _ROUND_STEPS


def hamiltonian_plan(explorers: Particles, modes: Modes | None) -> Plan | None:
    """With jumps if they are needed. None at walls or heavy tails, or if particles stay apart."""
    warm_up = WarmUp(explorers)
    if (window := warm_up.run()) is None:
        return None
    is_apart = not _crosses(window, modes, jumps=False)
    if is_apart and modes and 1 < len(modes) <= _MOST_MODES:
        warm_up = WarmUpWithJumps(explorers, cast(Jumps, modes.move(MOST_DENSE)))
        window = cast(Window, warm_up.run())
        is_apart = not _crosses(window, modes, jumps=True)
    if is_apart or warm_up.has_heavy_tail(window) or warm_up.has_strays(window):
        return None
    energies = -window.logdensities.ravel()
    edges = np.unique(np.quantile(energies, np.arange(1, _REGIONS) / _REGIONS, method="nearest"))
    counts = np.bincount(np.searchsorted(edges, energies, "right"))
    log_masses = np.log(np.maximum(counts, 1) / len(energies))
    points, spent = take(window.positions, slice(-1, None)), explorers.counter.total
    return Plan(edges, log_masses, points, spent, modes, details=warm_up.compiled())


def is_hamiltonian(plan: Plan | None) -> bool:
    return isinstance(getattr(plan, "details", None), Hamiltonian | HamiltonianWithJumps)


def planned(sampler: Sampler, plan: Plan) -> Sampler:
    """Plain Hamiltonian Monte Carlo, with a chance to store the end of every trajectory."""
    partition = by_energy(np.asarray(plan.levels))
    return replace(sampler, partition=partition, move=plan.details, rule=PosteriorRule(), kappa=1)


def with_divergences(result: Result) -> Result:
    """With the share of trajectories that diverged, which the kernel counts as NaN proposals."""
    if "divergences" in result.diagnostics:
        return result
    diagnostics = dict(result.diagnostics)
    share = diagnostics.pop("nan_proposals") / result.visits.sum()
    return replace(result, diagnostics=diagnostics).noted(divergences=share)


def _crosses(window: Window, modes: Modes | None, jumps: bool) -> bool:
    """Whether the particles often enter each mode that matters, as they do the bumps of one."""
    if not modes:
        return True
    rows = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), window.positions)
    labels, shares = modes.nearest(rows).reshape(window.logdensities.shape), modes.shares
    for mode in np.flatnonzero(shares > LIGHTEST_SAMPLED * shares.sum()):
        inside, least = labels == mode, _LEAST_ENTRIES
        if jumps:  # they are known to aim at a light mode, which is too seldom entered to tell
            least = min(least, int(_LEAST_RENEWAL * labels.size * shares[mode] / shares.sum()))
        entries, rarer = np.sum(inside[1:] & ~inside[:-1]), min(inside.sum(), np.sum(~inside))
        if not inside.all() and entries < max(_LEAST_RENEWAL * rarer, least * (mode > 0)):
            return False
    return bool(np.any(labels == 0))
