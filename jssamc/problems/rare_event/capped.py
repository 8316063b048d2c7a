"""A way to a high score that ends short of the threshold, as a loss with a cap does.

It adds nothing to p, so no search follows it, yet it may be most of the exceedance curve there.
Widened draws pile up at its cap, and point to it. Importance sampling then weighs it.
"""

from typing import Any

import numpy as np
from scipy import special

from .event import Event
from .plan import EventPlan
from .proposals import log_normal

_FEWEST_POINTS, _SIGNIFICANT = 5, 4.0  # between two levels; and errors, for an input to count
_COMMON = 1e-3  # a tail so large that a run finds its ways unaided
_EXCESS = 0.3  # of the planned tail: a lighter way is let pass
_DRAWS, _SHORT_OF = 256, 1.5  # to weigh it; and how far before it they count, in SDs
_LEAST_REACH = 3e-3  # of the jumps: about 0.1 land in a way that the run knows, and 1e-4 in another
_NOISE = 0.5  # in an input's mean, over the few draws that weigh most
_ERRORS = 4.0  # by which a run's curve is plainly too low


def weighed(
    rng: np.random.Generator, event: Event, plan: EventPlan, x: np.ndarray, margins: np.ndarray
) -> np.ndarray | None:
    """The way's part of each level's tail, and its error; from widened draws `x`, if it has one."""
    levels = plan.levels.astype(float) - event.level
    log_tails = np.logaddexp.accumulate(np.asarray(plan.log_weights, float)[::-1])[::-1]
    tails, bands = np.exp(log_tails[1:] - log_tails[0]), np.searchsorted(levels, margins, "right")
    counts = np.bincount(bands, minlength=len(levels) + 1)[1:-1]
    tried = np.flatnonzero((counts >= _FEWEST_POINTS) & (tails[:-1] < _COMMON))
    if not len(tried := tried[np.argsort(-counts[tried])][: event.batch]):
        return None
    rays = np.array([_direction(x[bands == band + 1], x.std()) for band in tried])
    furthest = -special.ndtri(_EXCESS * tails[tried])
    found = event.margins(np.resize(furthest[:, None] * rays, (event.batch, event.size)))
    jumps: Any = plan.own_sampler.move.moves[1].mixture  # type: ignore[attr-defined]
    for i in np.flatnonzero(found[: len(tried), 0] >= levels[tried]):
        lengths = np.linspace(0.5, 1, event.batch) * furthest[i]
        if _reach(rng, jumps, furthest[i] * rays[i]) < _LEAST_REACH:
            is_in = event.margins(lengths[:, None] * rays[i])[:, 0] >= levels[tried[i]]
            centre = lengths[is_in.argmax()] * rays[i]
            x, terms = _sampled(rng, event, centre, levels)
            if (weights := terms[tried[i]]).any():  # one step of the cross-entropy method
                centre = _clear(weights @ x / weights.sum(), _NOISE)
            terms = _sampled(rng, event, centre, levels)[1]
            return np.stack([terms.mean(1), terms.std(1) / len(x) ** 0.5])
    return None


def corrected(plan: EventPlan, shown: Any, tails: Any, errors: Any) -> tuple[Any, Any]:
    """A run's curve at the `shown` levels of its plan, with the way that it plainly lacks.

    If it may lack it or not, the errors allow for either.
    """
    if plan.capped is None:
        return tails, errors
    own, own_errors = np.asarray(plan.capped, float)[:, shown]
    both = np.hypot(errors, own_errors)
    is_lacking = np.any(own - tails > _ERRORS * both)
    return (tails + own, both) if is_lacking else (tails, np.hypot(errors, own / 2))


def _direction(points: np.ndarray, sigma: float) -> np.ndarray:
    centre = _clear(np.median(points, 0), _SIGNIFICANT * sigma / len(points) ** 0.5)
    return centre / np.linalg.norm(centre)


def _clear(centre: np.ndarray, noise: float) -> np.ndarray:
    """With only the inputs that stand out, if any do."""
    return centre * (abs(centre) > noise) if abs(centre).max() > noise else centre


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
    is_near = noise @ centre > -_SHORT_OF * np.linalg.norm(centre)
    counted = (margins >= levels[:, None]) & (margins < 0) & is_near
    return x, counted * np.exp(log_normal(x) - log_normal(noise))
