"""A target's modes: finding them, jumping between them, and weighing them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jssamc.estimates.cautions import Caution
from jssamc.estimates.draws import Draws
from jssamc.estimates.result import Result
from jssamc.mixtures.density import Mixture
from jssamc.mixtures.normal import Normal
from jssamc.mixtures.proposal import as_proposal, rank_needed
from jssamc.moves.base import Move
from jssamc.moves.jumps import Jumps
from jssamc.planning.model import Data, Scorer, flat_model, rows_of
from jssamc.planning.search import Mode, Search
from jssamc.support import PyTree, function, generator, record, whole_number

PILOTS = 4
_LISTED = 1e-3  # the share of the mass below which a mode is left out
_EXPECTED_DRAWS = 25  # a chain with none of a mode, where the others have this many, has missed it


@dataclass(frozen=True, eq=False, repr=False)
class ModeWeights:
    """Each mode's probability from a run, and how many of its chains were there.

    Example:
        >>> modes = planning.find_modes(key, two_modes, 5 * jax.random.normal(key, (100, 2)))
        >>> sampler = jssamc.mcmc(two_modes, partition, modes.move())
        >>> found = modes.weights(jssamc.run_chains(key, sampler, start, num_steps=10_000))
        >>> print(abs(found.weights - [0.75, 0.25]).max() < 0.03, found.num_chains)
        True [20 20]
    """

    positions: PyTree
    weights: np.ndarray
    stderr: np.ndarray
    num_chains: np.ndarray
    converged: bool
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        pairs = (f"{w:.4f} +- {e:.2g}" for w, e in zip(self.weights, self.stderr, strict=True))
        return f"ModeWeights({', '.join(pairs)}; converged={self.converged})"


@record
class Modes:
    """What a search found, the heaviest first. `shares` are rough; `weights` has error bars.

    Example:
        >>> modes = planning.find_modes(key, two_modes, 5 * jax.random.normal(key, (100, 2)))
        >>> print(len(modes), modes.nearest(np.array([[3.0, 5.0], [-3.0, -3.0]])))
        2 [0 1]
        >>> move = jssamc.mix([modes.move(), walk])
    """

    positions: PyTree
    shares: np.ndarray
    found_by: np.ndarray  # how many pilots
    num_pilots: int
    num_descents: int
    num_screened: int
    num_evaluations: int
    _doubtful: np.ndarray
    _normals: tuple[Normal, ...]

    def __len__(self) -> int:
        return len(self.shares)

    @property
    def num_doubtful(self) -> Any:
        """The modes that matter, and that too few of the pilots found."""
        return self._doubtful.sum()

    @property
    def warnings(self) -> tuple[Caution, ...]:
        """Not empty if the pilots disagree on a mode that matters."""
        if not self._doubtful.any():
            return ()
        mode = self._doubtful.argmax()
        text = (
            f"A mode with about {self.shares[mode]:.0%} of the mass was found by only "
            f"{self.found_by[mode]} of {self.num_pilots} pilots, so others like it may have been "
            "missed. Give the modes that you know of, or allow more evaluations."
        )
        return (Caution(text, "mode_missed_by_pilots", self._doubtful.sum()),)

    def move(self, max_rank: int = 64) -> Move:
        """Jumps between the modes, for any sampler. `mix` it with a move that takes small steps.

        Each mode's shape is diagonal, but for as many axes as it needs, up to `max_rank`.
        """
        if not len(self):
            raise ValueError("there is no mode to jump to. Search from other starts.")
        mixture = Mixture.of_normals(list(self._normals), np.log(self.shares + 1 / len(self)))
        rank = rank_needed(mixture.covariances, whole_number("max_rank", max_rank, 0))
        return Jumps(as_proposal(mixture, len(self), rank), (0.4, 0.4, 0.2))

    def nearest(self, positions: PyTree) -> np.ndarray:
        """For each of the stacked `positions`, the mode that it most likely belongs to."""
        points = rows_of("positions", positions, jax.tree.map(lambda x: x[0], self.positions))
        fits = [normal.logpdf(points) for normal in self._normals]
        return np.argmax(np.log(self.shares)[:, None] + fits, 0)

    def weights(self, result: Result | Draws) -> ModeWeights:
        """The probability of being `nearest` to each mode, from a run on the same target."""
        draws = result.draws if isinstance(result, Result) else result
        stored = np.asarray(draws._stored)
        members = np.ones((*stored.shape, len(self)), np.float32)
        weights, stderr = np.ones(len(self)), np.zeros(len(self))
        if len(self) > 1 and stored.any():
            labels = self.nearest(jax.tree.map(lambda x: np.asarray(x)[stored], draws.position))
            members[stored] = labels[:, None] == np.arange(len(self))
            labelled = replace(draws, position=members, _sampler=None, _params=None)
            weights = np.asarray(labelled.expectation(lambda x: x), float)
            stderr = np.asarray(labelled.expectation_stderr(lambda x: x), float)
        counts = np.sum(members * stored[..., None], 1)
        by_some = (counts == 0).any(0) & (counts.mean(0) >= _EXPECTED_DRAWS)
        by_all = (counts == 0).all(0) & (self.shares * stored.sum() >= 2 * _EXPECTED_DRAWS)
        missed = (by_some | by_all) & (len(self) > 1)
        warnings: tuple[str, ...] = self.warnings
        if missed.any():
            mode = missed.argmax()
            text = (
                f"Only {np.count_nonzero(counts[:, mode])} of {len(counts)} chains were ever in "
                f"mode {mode}, so its weight cannot be trusted. Mix the modes' move() into the "
                "sampler's move; if it is there already, raise num_steps."
            )
            warnings = (Caution(text, "mode_missed_by_chains", missed.sum()), *warnings)
        converged = not warnings and bool(getattr(result, "converged", True))
        codes = {getattr(x, "code", None) for x in warnings}
        warnings += tuple(x for x in getattr(result, "warnings", ()) if x.code not in codes)
        return ModeWeights(
            self.positions, weights, stderr, (counts > 0).sum(0), converged, warnings
        )

    def thoroughness(self) -> str:
        """The search, in a line."""
        line = (
            f"{len(self)} mode(s) from {self.num_descents:,} descents and {self.num_screened:,} "
            f"screened starts, in {self.num_pilots} pilots"
        )
        return line + (f"; the least found was found by {self.found_by.min()}" if len(self) else "")

    def summary(self) -> str:
        """How thorough the search was, and a line for each mode."""
        rows = [
            f"mode {i}: about {share:.2g} of the mass, found by {count} of {self.num_pilots} pilots"
            for i, (share, count) in enumerate(zip(self.shares, self.found_by, strict=True))
        ]
        return "\n".join([self.thoroughness(), *rows, *(f"Warning: {x}" for x in self.warnings)])

    def __repr__(self) -> str:
        return f"Modes({self.thoroughness()})"


def find_modes(
    key: Array,
    logdensity_fn: Callable[..., Any],
    starts: PyTree,
    *,
    params: PyTree = None,
    known: PyTree = None,
    num_pilots: int = PILOTS,
    max_evaluations: int | float | None = None,
) -> Modes:
    """Search for the modes of a density, and fit a normal shape to each.

    Args:
        key: a JAX random key.
        logdensity_fn: the log density of a pytree of real numbers, up to a constant.
        starts: positions that span where modes may be, such as draws from the prior, stacked on
            the first axis of each leaf. Many more starts are drawn from their spread.
        params: a pytree that `logdensity_fn` takes as its last argument.
        known: positions in modes that you know of, stacked likewise.
        num_pilots: independent searches. They go on until all have found each mode that matters.
        max_evaluations: roughly the most to spend. A gradient counts as 3.

    Example:
        >>> modes = planning.find_modes(key, two_modes, 5 * jax.random.normal(key, (100, 2)))
        >>> modes.positions.round().tolist()
        [[4.0, 4.0], [-4.0, -4.0]]
    """
    first = jax.tree.map(lambda x: x[0] if np.ndim(x) else x, starts)
    model, _ = flat_model(None, function("logdensity_fn", logdensity_fn), first)
    scorer = Scorer(model, Data(params))
    budget = (
        math.inf if max_evaluations is None else whole_number("max_evaluations", max_evaluations)
    )
    pool, pilots = rows_of("starts", starts, first), whole_number("num_pilots", num_pilots)
    search = Search(scorer, generator(key), pool, pilots, budget)
    if known is not None:
        search.take(rows_of("known", known, first))
    search.run_round()
    while search.can_go_on and (search.rounds < 2 or search.doubtful(search.log_total)):
        search.run_round()
    if search.log_total == -np.inf:
        raise ValueError("logdensity_fn is -inf or NaN at every start. Start inside its support.")
    return report(search, search.log_total, search.doubtful(search.log_total))


def report(search: Search, log_total: float, doubtful: list[Mode]) -> Modes:
    """The modes that hold some of the mass `log_total`, in the user's own coordinates."""
    scorer, box = search.scorer, search.scorer.data.box
    listed = [mode for mode in search.modes if mode.log_mass > log_total + np.log(_LISTED)]
    log_masses = np.array([mode.log_mass for mode in listed])
    shares = np.exp(log_masses - max(log_total, search.log_total))
    return Modes(
        scorer.position(np.reshape([mode.top for mode in listed], (-1, scorer.size))),
        shares,
        np.array([len(mode.finders) for mode in listed], int),
        search.pilots,
        search.descents,
        search.screened,
        search.spent,
        np.array([mode in doubtful for mode in listed], bool),
        tuple(mode.normal if box is None else _unboxed(mode.normal, box) for mode in listed),
    )


def _unboxed(normal: Normal, box: Any) -> Normal:
    slopes = (box.upper - box.lower) * np.exp(-(normal.mean**2) / 2) / (2 * np.pi) ** 0.5
    mean = np.asarray(box.inside(normal.mean), float)
    return Normal(mean, np.where(box.walled, slopes, 1)[:, None] * normal.root)
