"""Which of a search's modes a rung's mixture covers, and how the others are added to it."""

from itertools import compress
from typing import NamedTuple, Self

import numpy as np

from jssamc.mixtures import variational
from jssamc.mixtures.density import Mixture
from jssamc.mixtures.normal import Normal
from jssamc.planning.catalogue import Mode
from jssamc.planning.ladder import Rung

NEGLIGIBLE = 1e-4  # a mode's share of the mass
FEW_PARTICLES = 4  # a mode that ever holds fewer would not be found by tempering alone
_UNCOVERED = 1.5  # a mode is added if its log density is this far above the mixture's
_OUTSIDE = 0.01  # the share of the particles that lie outside the bulk of their mixture


class HeatedModes(NamedTuple):
    """Modes at a power of the likelihood: each is the normal between the prior's and its own."""

    normals: list[Normal]
    log_masses: np.ndarray
    points: np.ndarray  # (modes, draws, size)
    logpdfs: np.ndarray  # there: the target's, or the mode's own part if that is less

    @classmethod
    def of(
        cls,
        density: variational.Density,
        rng: np.random.Generator,
        prior: Normal,
        modes: list[Mode],
        power: float,
    ) -> Self:
        normals = [prior.towards(mode.normal, power) for mode in modes]
        log_masses, points, logs = variational.log_masses(density, rng, normals)
        own = [m + n.logpdf(x) for m, n, x in zip(log_masses, normals, points, strict=True)]
        logs = np.where(np.isfinite(logs), np.minimum(logs, own), own)
        return cls(normals, log_masses, points, logs)

    def added_to(self, mixture: Mixture, log_total: float) -> tuple[Mixture, np.ndarray]:
        """The mixture, of a target with that log mass, with the modes that it misses; and which."""
        fits = mixture.logpdf(self.points.reshape(-1, mixture.size)).reshape(self.logpdfs.shape)
        gaps = np.median(self.logpdfs - fits, 1) - log_total
        added = (self.log_masses > log_total + np.log(NEGLIGIBLE)) & (gaps > _UNCOVERED)
        if not added.any():
            return mixture, added
        log_added = np.logaddexp.reduce(self.log_masses[added])
        new = Mixture.of_normals(list(compress(self.normals, added)), self.log_masses[added])
        return mixture.joined(new, np.exp(log_added - np.logaddexp(log_added, log_total))), added


def covered(modes: list[Mode], last: Rung, points: np.ndarray) -> set[Mode]:
    """The modes that lie among the posterior's `points`, and that its mixture already proposes.

    A piece of a ridge need only hold some of the points, as no fit tells its density.
    """
    if not modes:
        return set()
    fits = last.mixture.logpdf(np.array([mode.normal.mean for mode in modes]))
    peaks = np.array([mode.log_mass - mode.normal.log_volume for mode in modes]) - last.log_mass
    lowest = np.quantile(last.mixture.logpdf(points), _OUTSIDE)
    ridges = (mode for mode in modes if not mode.is_normal)
    occupied = {mode for mode in ridges if mode.normal.contains(points).sum() >= FEW_PARTICLES}
    return occupied.union(compress(modes, fits > np.maximum(peaks - _UNCOVERED, lowest)))
