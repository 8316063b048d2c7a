"""The plan for a posterior that Hamiltonian steps cover unaided, and which needs no flattening."""

from dataclasses import replace

import jax
import numpy as np

from jssamc.core.rule import Unweighted
from jssamc.core.sampler import Sampler
from jssamc.estimates.result import Result
from jssamc.moves.hamiltonian import Hamiltonian
from jssamc.partitions import by_energy
from jssamc.planning.modes import Modes
from jssamc.planning.particles import Particles
from jssamc.planning.plan import Plan
from jssamc.planning.trajectories import WarmUp, Window
from jssamc.support import record
from jssamc.target.batches import take

_REGIONS = 8  # of the energy, with equal masses
_ROUND_STEPS = 25
_MATERIAL = 1e-3  # the share of a mode that the run must visit
_LEAST_ENTRIES, _LEAST_RENEWAL = 8, 0.05  # into each such mode: in all, and for each draw there


@record
class PosteriorRule(Unweighted):
    """Short rounds, as a step is a whole trajectory; and no second attempt, as nothing is tuned."""

    may_start_over = False

    def steps_per_round(self, usual: int) -> int:
        return _ROUND_STEPS


def hamiltonian_plan(explorers: Particles, modes: Modes | None) -> Plan | None:
    """None if the steps meet walls, or leave a mode or some particles apart from the rest."""
    warm_up = WarmUp(explorers)
    window = warm_up.run()
    if window is None or warm_up.has_strays(window) or (modes and not _crosses(window, modes)):
        return None
    energies = -window.logdensities.ravel()
    edges = np.unique(np.quantile(energies, np.arange(1, _REGIONS) / _REGIONS, method="nearest"))
    counts = np.bincount(np.searchsorted(edges, energies, "right"))
    log_masses = np.log(np.maximum(counts, 1) / len(energies))
    points, spent = take(window.positions, slice(-1, None)), explorers.counter.total
    return Plan(edges, log_masses, points, spent, modes, details=warm_up.compiled())


def is_hamiltonian(plan: Plan | None) -> bool:
    return isinstance(getattr(plan, "details", None), Hamiltonian)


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


def _crosses(window: Window, modes: Modes) -> bool:
    """Whether the particles often enter each mode that matters, as they do the bumps of one."""
    rows = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), window.positions)
    labels = modes.nearest(rows).reshape(window.logdensities.shape)
    for mode in np.flatnonzero(modes.shares > _MATERIAL * modes.shares.sum()):
        inside = labels == mode
        entries, rarer = np.sum(inside[1:] & ~inside[:-1]), min(inside.sum(), np.sum(~inside))
        if not inside.all() and entries < _LEAST_RENEWAL * rarer + _LEAST_ENTRIES * (mode > 0):
            return False
    return bool(np.any(labels == 0))
