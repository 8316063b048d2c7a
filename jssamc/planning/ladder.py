"""The sampler of an evidence: simulated tempering (Marinari and Parisi 1992), with jumps.

A state is a point and a rung, the rung's target is prior * likelihood^power, and rungs are the
regions. The evidence is then the mass of the last region over that of the first. Each rung has a
Gaussian mixture, from which a chain can jump to it from any other, so chains need not walk the
whole ladder.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array, lax

from jssamc.backends.programs import program
from jssamc.core.sampler import AUTO
from jssamc.estimates.draws import Draws
from jssamc.estimates.errors import Estimate, jackknife
from jssamc.estimates.result import Result
from jssamc.mixtures.density import Mixture
from jssamc.mixtures.proposal import as_proposal, rank_needed
from jssamc.mixtures.shifting import shifted
from jssamc.moves.affine import AffineStep
from jssamc.moves.base import metropolis
from jssamc.moves.jumps import UNIFORMS
from jssamc.moves.jumps import propose as jump
from jssamc.moves.noise import Noise
from jssamc.partitions import by_index
from jssamc.planning.density import Data, FlatTarget, Model, tempered
from jssamc.planning.modes import Modes
from jssamc.planning.plan import Plan, Recorded
from jssamc.rules.adaptive import KAPPA
from jssamc.rules.planned import CappedGainRule
from jssamc.samplers import assemble
from jssamc.support import PyTree, as_floats, float_type, look_up, record, select, static, underived

DENSE_SIZE = 48  # beyond it the rungs share one basis, in which each is nearly diagonal
_MOST_RANK, _LOW_RANK_LOSS = 8, 1.0  # and the nats that a mode's shape may lose at that rank
_MOST_DENSE = 2**18  # numbers in one rung's shapes, if they are kept whole for want of that
_STARTS, _RUNGS_UNIT = 256, 32
_CHEAP_SIZE = 5  # up to here a dense shape costs no more than a diagonal one
# Of the steps that are not jumps to any rung: jumps to a near one, steps within a component, and
# symmetric steps. The rest change the rung alone.
_KINDS = 0.25, 0.5, 0.72
# The share of jumps to any rung, and the extra share of each end: if the ends' mixtures do not
# overlap their targets at all, and if they overlap well.
_FAR_SHARES, _END_SHARES, _OVERLAPS = (0.25, 0.75), (0.15, 0.38), (0, 0.7)
_DIAGONAL_LOSS, _MOST_NOISE = 0.1, 0.7  # nats that a diagonal shape may lose; and more, by chance


class Rung(NamedTuple):
    power: float
    mixture: Mixture
    log_mass: float  # rough, and up to a constant
    overlap: float  # of the mixture with its target: 1 if they are the same


class TemperedPoint(NamedTuple):
    point: Any
    rung: Any


class Tables(NamedTuple):
    """They may be longer than `count`, so that similar ladders share compiled code."""

    count: Any
    far_share: Any  # of the steps: jumps to any rung
    end_share: Any  # of those, and of the visits: to each end, beyond an even spread
    powers: Any
    log_masses: Any  # taken off the log density, so that the rungs start out level
    guide: Mixture  # each rung's mixture for proposals, stacked
    frame: Any  # None, or the centre and the basis that points are measured in
    data: Data
    dilations: tuple[AffineStep, ...] = ()  # along the prior's funnels

    def vector(self, point: Any) -> Any:
        if self.frame is None:
            return point
        return self.frame[0] + jnp.matmul(point, self.frame[1].T, precision="highest")


@dataclass(frozen=True)
class _LogDensity:
    model: Model

    def __call__(self, place: TemperedPoint, tables: Tables) -> Array:
        terms = self.model.terms(tables.vector(place.point), tables.data)
        logpdf = tempered(*terms, look_up(tables.powers, place.rung))
        return logpdf - look_up(tables.log_masses, place.rung)


def _rung_of(place: TemperedPoint, tables: Tables) -> Array:
    return place.rung


def _share(rung: Any, count: Any, ends: Any) -> Any:
    """How often to visit a rung, and to jump to it. The evidence is the ratio of the two ends."""
    return (1 - 2 * ends) / count + ends * ((rung == 0) | (rung == count - 1))


def propose(noise: Noise, place: TemperedPoint, tables: Tables) -> tuple[TemperedPoint, Array]:
    """A step along one of the prior's funnels, or else one that the mixtures guide."""
    (kind, where), dilated = noise.uniform[UNIFORMS:], []
    for step in tables.dilations:
        point, log_volume = step.applied(place.point, where < 0.5)
        dilated.append((kind < step.share, (place._replace(point=point), log_volume)))
        kind = (kind - step.share) / (1 - step.share)
    made = _guided(noise, kind, where, place, tables)
    for is_drawn, own in reversed(dilated):
        made = select(is_drawn, own, made)
    return made


def _guided(
    noise: Noise, kind: Array, where: Array, place: TemperedPoint, tables: Tables
) -> tuple[TemperedPoint, Array]:
    """Jump to a new point on any rung, step within this rung, or take this point to the next."""
    (point, rung), count, ends = place, tables.count, tables.end_share
    kind = (kind - tables.far_share) / (1 - tables.far_share)
    far, jumps, blends, moves = (kind < bound for bound in (0, *_KINDS))

    def one_of(uniform: Array, count: Any) -> Array:
        return jnp.minimum((uniform * count).astype(jnp.int32), count - 1)

    # From one end, a jump that is meant for an end goes to the other: that is what counts most.
    to_last = (rung == 0) | ((rung < count - 1) & (where < ends))
    anywhere = one_of((where - 2 * ends) / (1 - 2 * ends), count)
    anywhere = jnp.where(where < 2 * ends, to_last * (count - 1), anywhere)
    nearby = rung + jnp.where(jumps, one_of(where, 5) - 2, 2 * one_of(where, 2) - 1)
    wanted = jnp.where(far, anywhere, jnp.where(moves & ~jumps, rung, nearby))
    goal = jnp.clip(wanted, 0, count - 1).astype(rung.dtype)

    proposed, log_ratio = jump(tables.guide, noise, point, jumps, ~far, ~blends, (rung,), (goal,))
    log_ratio += jnp.where(far, jnp.log(_share(rung, count, ends) / _share(goal, count, ends)), 0)
    log_ratio = jnp.where(goal == wanted, log_ratio, -jnp.inf)
    return TemperedPoint(jnp.where(moves, proposed, point), goal), log_ratio


@record
class Ladder(Plan):
    """What `temper` plans. Run `sampler` from `starts`, with `params`, and read the result here.

    Its `levels` are the `powers` of the likelihood. Its `points` are all over the posterior, so
    that modes which the chains cannot leave make them disagree.

    Example:
        >>> ladder = planning.temper(key, logdensity_fn, log_likelihood, start)
        >>> starts = ladder.starts(16)
        >>> result = jssamc.run(key, ladder.sampler, starts, num_steps=20_000, params=ladder.params)
        >>> print(abs(ladder.log_z(result).value[-1] - np.log(1 / 4)) < 0.05)
        True
    """

    model: Model = static(default=None)
    step_cost: float = 0  # of the proposals, in multiplications
    rounding: Any = None  # the log density's magnitude; and each coordinate's ulp over its SD

    @property
    def powers(self) -> np.ndarray:
        return self.levels

    @property
    def user_params(self) -> PyTree:
        return self.params.data.params

    def holding(self, params: PyTree) -> Self:
        data = self.params.data._replace(params=params)
        return replace(self, params=self.params._replace(data=data))

    def with_params(self, params: PyTree) -> Self:
        """The rungs' mixtures and weights, and the starts, follow the target to the new params."""
        old, new = self.params, super().with_params(params).params
        means, log_masses, points = _follow(
            _LogDensity(self.model), *underived((old, new, self.points)), len(self.powers)
        )
        guide = replace(new.guide, means=means)
        return replace(self, params=new._replace(guide=guide, log_masses=log_masses), points=points)

    def without_functions(self) -> Self:
        return replace(super().without_functions(), model=None)  # type: ignore[arg-type]

    def positions(self, place: TemperedPoint) -> PyTree:
        """The model's own positions, for the sampler's with any leading axes."""
        return self.model.position(self.params.vector(place.point), self.params.data)

    def log_z(self, result: Result) -> Estimate:
        """The log evidence at each of the `powers`, with its standard error."""
        count = len(self.powers)
        offsets = np.asarray(self.params.log_masses, float)[:count]
        with np.errstate(invalid="ignore"):  # a run that missed a rung has no estimate, and says so
            return jackknife(lambda logs: logs[:count] + offsets - logs[0] - offsets[0], result)

    def posterior(self, result: Result) -> Draws:
        """The draws on the last rung, as the model's positions."""
        positions = jax.tree.map(np.asarray, self.positions(result.draws.position))
        last = result.draws.within(len(self.powers) - 1)
        return last.relabelled(positions, self.params.data.params)


@program("logdensity", "count", one_pass=True)
def _follow(
    logdensity: _LogDensity, old: Tables, new: Tables, starts: TemperedPoint, count: int
) -> tuple[Array, Array, TemperedPoint]:
    """The means of the rungs' mixtures, their log masses, and the starts, for the `new` data."""

    def of_rung(rung: Array) -> tuple[Array, Array]:
        before, after = (lambda x, t=t: logdensity(TemperedPoint(x, rung), t) for t in (old, new))
        return shifted(old.guide, (rung,), before, after)

    shifts, changes = lax.map(of_rung, jnp.arange(count))

    def moved(start: TemperedPoint) -> TemperedPoint:
        owner = old.guide.terms(start.point, (count - 1,)).shares.max(1).argmax()
        place = start._replace(point=start.point + shifts[-1, owner])
        return select(jnp.isfinite(logdensity(place, new)), place, start)

    means, log_masses = (
        old.guide.means.at[:count].add(shifts),
        old.log_masses.at[:count].add(changes),
    )
    places = jax.vmap(moved)(jax.tree.map(lambda x: x[0], starts))
    is_inside = jnp.isfinite(jax.vmap(logdensity, (0, None))(places, new))  # a bound may have moved
    rows = jnp.where(is_inside, jnp.arange(len(is_inside)), is_inside.argmax())
    return means, log_masses, jax.tree.map(lambda x: x[None, rows], places)


def _rounding(target: FlatTarget, points: np.ndarray) -> tuple[float, np.ndarray]:
    box = target.data.box
    forms = [points] if box is None else [points, box.inside(points)]
    with np.errstate(divide="ignore"):
        coarse = [np.spacing(abs(x).mean(0).astype(float_type())) / x.std(0) for x in forms]
    return float(np.abs(target.logpdf(points[:64])).mean()), np.max(coarse, 0)


def ladder_of(
    target: FlatTarget, rungs: list[Rung], points: np.ndarray, modes: Modes, steps: list[AffineStep]
) -> Ladder:
    size, count = target.size, len(rungs)
    powers, mixtures, log_masses, overlaps = map(list, zip(*rungs, strict=True))
    frame, mixtures, rank = _cheapest_form(mixtures, size)
    components = max(len(mixture.means) for mixture in mixtures)
    # Sizes are rounded up, where that is cheap, so that similar models share a program.
    unit = 8 if size <= 2 or components > 8 else 2 if components > 2 else 1
    components += -components % unit
    rows = np.minimum(np.arange(count + -count % _RUNGS_UNIT), count - 1)

    def table(*entries: Any) -> Array:
        return jax.device_put(np.array(entries, float_type())[rows])

    stack = jax.tree.map(table, *(as_proposal(x, components, rank) for x in mixtures))
    # The better the two ends are fitted, the less the chains need the rungs between them.
    overlap = min(overlaps[0], overlaps[-1])
    far, ends = as_floats([np.interp(overlap, _OVERLAPS, x) for x in (_FAR_SHARES, _END_SHARES)])
    tables = Tables(
        np.int32(count), far, ends, table(*powers), table(*log_masses), stack, frame, target.data
    )
    framed = tuple(steps if frame is None else (_step_in_frame(x, *frame) for x in steps))
    tables = tables._replace(dilations=jax.tree.map(lambda x: np.asarray(x, float_type()), framed))
    desired = _share(np.arange(len(rows)), count, ends).astype(float_type())
    rule = CappedGainRule(desired / desired.sum(), None, np.zeros_like(desired))
    move = metropolis(propose, normals=size, uniforms=UNIFORMS + 2)
    partition = by_index(_rung_of, len(rows))
    sampler = assemble("adaptive", _LogDensity(target.model), partition, move, rule, KAPPA, AUTO)
    cost = (2 * components + 1) * (10 + size * (size if rank is None else 2 + 2 * rank))
    starts = np.resize(points, (_STARTS, size))
    if frame is not None:
        starts = np.linalg.solve(np.asarray(frame[1], float), (starts - frame[0]).T).T
    last = np.full((1, _STARTS), count - 1, np.int32)
    rounding = _rounding(target, points)
    return Ladder(
        np.maximum(powers, 0),
        np.array(log_masses),
        TemperedPoint(starts[None].astype(float_type()), last),
        target.counter.total,
        modes,
        sampler=sampler,
        params=tables,
        recorded=Recorded(num_draws=2000 if size <= 100 else 500),
        model=target.model,
        step_cost=cost + len(steps) * size**2,
        rounding=rounding,
    )


def _cheapest_form(mixtures: list[Mixture], size: int) -> tuple[PyTree, list[Mixture], int | None]:
    """The frame, the mixtures in it, and the rank of their shapes: None if they are dense."""

    def are_diagonal(mixtures: list[Mixture]) -> bool:
        """But for a small Kullback-Leibler divergence, and what the noise of a fit explains."""
        for mixture in mixtures:
            variances, weights = np.diagonal(mixture.covariances, 0, 1, 2), mixture.weights.sum(1)
            losses = (np.log(variances).sum(1) - np.linalg.slogdet(mixture.covariances)[1]) / 2
            noise = min(len(weights) * size**2 / 8000, _MOST_NOISE)
            if np.average(losses, weights=weights) > _DIAGONAL_LOSS + noise:
                return False
        return True

    if size > _CHEAP_SIZE:
        if are_diagonal(mixtures):
            return None, mixtures, 0
        frame = _shared_frame(mixtures[0], mixtures[-1])
        framed = [_in_frame(mixture, *frame) for mixture in mixtures]
        if are_diagonal(framed):
            return frame, framed, 0
        if size > DENSE_SIZE and not _needs_dense(framed):
            return frame, framed, _MOST_RANK
    return None, mixtures, None


def _needs_dense(framed: list[Mixture]) -> bool:
    """Whether the posterior has modes that no one basis suits, and few enough to store whole."""
    shapes, components = framed[-1].covariances, max(len(mixture.means) for mixture in framed)
    if len(shapes) == 1 or components * shapes[0].size > _MOST_DENSE:
        return False
    return rank_needed(shapes, _MOST_RANK + 1, _LOW_RANK_LOSS) > _MOST_RANK


def _shared_frame(prior: Mixture, posterior: Mixture) -> PyTree:
    """The basis in which both are diagonal. If both are normal, so is every rung between them."""
    first, last = (mixture.weights.sum(1).argmax() for mixture in (prior, posterior))
    root = np.linalg.cholesky(posterior.covariances[last])
    relative = np.linalg.solve(root, np.linalg.cholesky(prior.covariances[first]))
    basis = root @ np.linalg.svd(relative)[0]
    return posterior.means[last].astype(float_type()), basis.astype(float_type())


def _in_frame(mixture: Mixture, centre: np.ndarray, basis: np.ndarray) -> Mixture:
    inverse = np.linalg.inv(basis.astype(float))
    means, shapes = (mixture.means - centre) @ inverse.T, inverse @ mixture.covariances @ inverse.T
    return Mixture.dense(means, shapes, mixture.variances, mixture.weights)


def _step_in_frame(step: AffineStep, centre: np.ndarray, basis: np.ndarray) -> AffineStep:
    inverse, lift = np.linalg.inv(basis.astype(float)), scipy.linalg.block_diag(basis, 1)
    own = inverse @ (step.centre - centre), inverse @ step.changes @ lift
    return AffineStep._make([*own, step.log_volume, step.share])
