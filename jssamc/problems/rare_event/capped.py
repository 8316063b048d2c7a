"""Ways to a high score that end short of the threshold, as a loss with a cap does.

They add nothing to p, so no search follows them, yet they may be most of the curve below it.
Widened draws pile up at their caps, and point to them. Importance sampling then weighs each.
"""

from typing import Any

import numpy as np
from scipy import special

from .event import Event
from .plan import EventPlan
from .proposals import log_normal

_FEWEST_POINTS, _SIGNIFICANT = 5, 4.0  # between two levels; and errors, for an input to count
_MOST_BANDS, _MOST_AXES, _STRIDE = 6, 12, 0.4  # that give rays; and in SDs, along a ray
_COMMON = 1e-3  # a tail so large that a run finds its ways unaided
_EXCESS = 0.15  # of the planned tail: a lighter way is let pass
_DRAWS, _SHORT_OF = 256, 1.5  # to weigh one; and how far before it they count, in SDs
_LEAST_REACH = 3e-3  # of the jumps: about 0.1 land in a way that the run knows, and 1e-4 in another
_NOISE = 0.5  # in an input's mean, over the few draws that weigh most
_ERRORS = 4.0  # by which a run's curve is plainly too low


def weighed(
    rng: np.random.Generator,
    event: Event,
    plan: EventPlan,
    widened: tuple[np.ndarray, np.ndarray],
    allowance: float,
) -> np.ndarray | None:
    """For each way, its part of each level's tail, and the error; from draws and their margins."""
    levels, most = plan.levels.astype(float) - event.level, event.spent + allowance
    jumps: Any = plan.own_sampler.move.moves[1].mixture  # type: ignore[attr-defined]
    centres: list[np.ndarray] = []
    found = []
    for entry, band in _entries(event, plan, levels, *widened, allowance / 2):
        is_affordable = event.spent + 2 * (_DRAWS + event.batch) <= most
        if not is_affordable or any(_is_near(entry, centre) for centre in centres):
            continue
        if _reach(rng, jumps, entry) < _LEAST_REACH:
            x, terms = _sampled(rng, event, entry, levels)
            if (weights := terms[band]).any():  # one step of the cross-entropy method
                entry = _clear(weights @ x / weights.sum(), _NOISE)
            if not any(_is_near(entry, centre) for centre in centres):
                terms = _sampled(rng, event, entry, levels)[1]
                centres.append(entry)
                found.append([terms.mean(1), terms.std(1) / len(x) ** 0.5])
    return np.array(found) if found else None


def corrected(plan: EventPlan, shown: Any, tails: Any, errors: Any) -> tuple[Any, Any]:
    """A run's curve at the `shown` levels of its plan, with the ways that it plainly lacks.

    If it may lack one or not, the errors allow for either.
    """
    if plan.capped is None:
        return tails, errors
    own, own_errors = np.moveaxis(np.asarray(plan.capped, float)[..., shown], 1, 0)
    is_lacking = np.any(own - tails > _ERRORS * np.hypot(errors, own_errors), 1, keepdims=True)
    doubts = np.where(is_lacking, own_errors, own / 2)
    return tails + np.sum(own * is_lacking, 0), np.hypot(errors, np.linalg.norm(doubts, axis=0))


def _entries(
    event: Event,
    plan: EventPlan,
    levels: np.ndarray,
    x: np.ndarray,
    margins: np.ndarray,
    most: float,
) -> list[tuple[np.ndarray, int]]:
    """Points that reach a level too near the origin for its planned tail, the nearest first."""
    log_tails = np.logaddexp.accumulate(np.asarray(plan.log_weights, float)[::-1])[::-1]
    tails = np.exp(log_tails - log_tails[0])  # by region
    is_rare = (tails < _COMMON) & (np.arange(len(tails)) < len(levels))
    regions = np.searchsorted(levels, margins, "right")
    counts = np.bincount(regions, minlength=len(tails)) * is_rare
    fullest = [i for i in np.argsort(-counts)[:_MOST_BANDS] if counts[i] >= _FEWEST_POINTS]
    if not fullest or most < event.batch:
        return []
    rays = _rays([x[regions == i] / x.std() for i in fullest])
    furthest = -special.ndtri(max(_EXCESS * tails[-2], np.finfo(float).tiny))
    lengths = np.arange(-special.ndtri(_COMMON), furthest + _STRIDE, _STRIDE)
    points = np.concatenate(lengths[:, None, None] * rays)[: int(most)]
    padded = np.resize(points, (event.batch * -(-len(points) // event.batch), event.size))
    reached = np.searchsorted(levels, event.margins(padded)[: len(points), 0], "right")
    masses = special.ndtr(_STRIDE - lengths).repeat(len(rays))[: len(points)]
    is_early = is_rare[reached] & (masses > _EXCESS * tails[reached])
    return list(zip(points[is_early], reached[is_early] - 1, strict=True))


def _rays(groups: list[np.ndarray]) -> np.ndarray:
    """To each group's centre; and along inputs that stand out, as ways may share a cap."""
    centres = np.array([_clear(np.median(x, 0), _SIGNIFICANT / len(x) ** 0.5) for x in groups])
    scores = [np.fmax(abs(x.mean(0)), (x**2 - 1).mean(0) / 2**0.5) * len(x) ** 0.5 for x in groups]
    best = np.argsort(-(highest := np.max(scores, 0)))[:_MOST_AXES]
    axes = best[highest[best] > _SIGNIFICANT, None] == np.arange(len(highest))
    return np.vstack([centres / np.linalg.norm(centres, axis=1, keepdims=True), axes, -1 * axes])


def _clear(centre: np.ndarray, noise: float) -> np.ndarray:
    """With only the inputs that stand out, if any do."""
    return centre * (abs(centre) > noise) if abs(centre).max() > noise else centre


def _is_near(x: np.ndarray, centre: np.ndarray) -> Any:
    return (x - centre) @ centre > -_SHORT_OF * np.linalg.norm(centre)


def _reach(rng: np.random.Generator, jumps: Any, centre: np.ndarray) -> float:
    """Roughly the share of the `jumps` that land near the plane through `centre`."""
    x = centre + rng.standard_normal((_DRAWS, len(centre)))
    return float(np.exp(np.median(jumps.logpdf(x) - log_normal(x - centre))))


def _sampled(
    rng: np.random.Generator, event: Event, centre: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draws about the `centre`, and each one's term in the tail at each level."""
    noise = rng.standard_normal((event.batch * -(-_DRAWS // event.batch), event.size))
    margins = event.margins(x := centre + noise)[:, 0]
    counted = (margins >= levels[:, None]) & (margins < 0) & _is_near(x, centre)
    return x, counted * np.exp(log_normal(x) - log_normal(noise))
