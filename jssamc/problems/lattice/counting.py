"""From the census of a run to absolute counts of states, with the checks that go with them."""

from typing import NamedTuple

import numpy as np

from jssamc import Caution
from jssamc.planning import Census

from .answer import Joint
from .models import Model


class Counts(NamedTuple):
    energy: np.ndarray
    log_g: np.ndarray  # from all chains, then without each
    joint: Joint | None
    ground_gaps: np.ndarray  # how far each row was from the known number of ground states

    @property
    def error(self) -> float:
        """The RMS standard error."""
        stderr = Census.stderr(self.log_g[1:])
        if self.joint is not None:
            stderr = self.joint.stderr[np.isfinite(self.joint.log_g)]
        return float(np.sqrt(np.mean(stderr**2)))


def counts_of(model: Model, census: Census, columns: int) -> Counts:
    cells = census.log_masses()
    cells = cells.reshape(len(cells), -1, columns)
    if columns > 1:  # turning every spin over changes the sign of M alone
        mirror = cells[..., ::-1]
        both = np.isfinite(cells) & np.isfinite(mirror)
        cells = np.where(both, (cells + mirror) / 2, np.maximum(cells, mirror))
    elif model.is_symmetric:
        cells = np.hstack([cells, cells[:, : model.num_levels // 2][:, ::-1]])
    rows = np.logaddexp.reduce(cells, 2)
    levels = np.flatnonzero(np.isfinite(rows[0]))
    log_g, gaps = _anchored(model, levels, rows[:, levels])
    joint = None
    if columns > 1:
        cells = cells[:, levels] + (log_g - np.nan_to_num(rows[:, levels], neginf=0))[..., None]
        stderr = np.where(np.isfinite(cells[0]), Census.stderr(cells[1:]), 0)
        joint = Joint(2 * np.arange(columns) - model.sites, cells[0], stderr)
    return Counts(model.lowest + model.spacing * levels, log_g, joint, gaps)


def _anchored(model: Model, levels: np.ndarray, log_g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row with the right total, and the right number of ground states if that is known.

    Errors add up from level to level like a random walk, so the gap is spread evenly over them.
    """
    log_total = model.sites * np.log(model.states)

    def with_total(rows: np.ndarray) -> np.ndarray:
        return rows + log_total - np.logaddexp.reduce(rows, 1, keepdims=True)

    log_g, ground = with_total(log_g), model.log_ground_count
    if ground is None or len(levels) < 3 or levels[0] or not np.isfinite(log_g[:, 0]).all():
        return log_g, np.zeros(len(log_g))
    gaps, probs = log_g[:, 0] - ground, np.exp(log_g[0] - log_total)
    depth = probs @ levels - levels
    ramp = np.abs(depth) if model.is_symmetric else np.maximum(depth, 0)
    ramp = ramp - probs @ ramp  # so that the total barely moves
    for _ in range(4):
        log_g = with_total(log_g - (log_g[:, :1] - ground) * ramp / ramp[0])
    return log_g, gaps


def failures(model: Model, census: Census, counts: Counts) -> list[Caution]:
    failed, chains, gaps = [], len(census.visits), counts.ground_gaps
    ground = model.log_ground_count
    lacks_ground = ground is not None and counts.energy[0] > model.lowest
    if missing := max(int(census.unreached().sum()), int(lacks_ground)):
        message = f"At least {missing} level(s) exist but were not reached. Raise num_steps."
        failed.append(Caution(message, "levels_not_reached", missing))
    if stuck := int(census.stuck().sum()):
        message = f"{stuck} chain(s) were stuck, and are left out of ln g. Raise num_steps."
        failed.append(Caution(message, "stuck_chains", stuck))
    if chains < 2 or missing:
        return failed
    far = 4 + 30 / (chains - 1)  # far out in Student's t
    if ground is not None and abs(gaps[0]) > far * Census.stderr(gaps[1:]) + 1e-3:
        message = (
            f"The run counts {np.exp(ground + gaps[0]):.3g} ground states where there are "
            f"{np.exp(ground):.3g}, which is beyond its error. Raise num_steps."
        )
        failed.append(Caution(message, "ground_state_count", gaps[0]))
    common = census.visits.min(0) > 0
    apart = census.log_masses()[:, common] - census.log_masses(by_visits=True)[:, common]
    excess = np.max(np.abs(apart[0]) / (1.5 * far * Census.stderr(apart[1:]) + 1e-3), initial=0)
    if excess > 1:
        message = (
            f"The visits and the counts of flips give values of ln g that differ by {excess:.2g} "
            "times what noise explains, so the chains are not in equilibrium. Raise num_steps."
        )
        failed.append(Caution(message, "estimates_disagree", excess))
    return failed
