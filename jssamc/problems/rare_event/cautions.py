"""A rare event's own warnings, whether chains or importance sampling gave its answer."""

import math

import numpy as np

from jssamc import Caution

from .plan import EventPlan

MOST_HIDDEN = 0.1  # of a search's chains, in ways that the run will miss
_MOST_CUT_OFF = 0.01  # of p
# Floats between the edges near the threshold: rounding then moves p by about 3%, and by 0.3%.
_FEWEST_FLOATS, AMPLE_FLOATS = 300, 3000
_MORE = "Raise max_evaluations."


def nan_scores(count: float, fate: str) -> Caution:
    text = (
        f"The score was NaN at {count:,.0f} of the run's inputs. They were {fate}. Return inf for "
        "those that fail, and -inf for the safe."
    )
    return Caution(text, "nan_scores", count)


def hidden_way(share: float) -> Caution:
    text = (
        "A pilot found a way into the event that the run could not weigh, so p may be far too low. "
        f"If the score is the largest of several margins, return them all. Or: {_MORE.lower()}"
    )
    return Caution(text, "hidden_way", share)


def unreached_margin(bound: float) -> Caution:
    text = (
        f"A margin never reached the threshold, and its probability may be as much as {bound:.2g}. "
        f"Leave it out if it cannot fail. Or: {_MORE.lower()}"
    )
    return Caution(text, "unreached_margin", bound)


def upper_bound(p: float) -> Caution:
    text = (
        "No input of the run reached the threshold, so p is only a rough upper bound. Check that "
        f"the score can reach it, and its sign. If so, {_MORE.lower()}"
    )
    return Caution(text, "upper_bound", p)


def pilot_disagrees(log_p: float, gap: float) -> Caution:
    text = f"A pilot's own estimate, {math.exp(log_p):.2g}, is far above p. {_MORE}"
    return Caution(text, "pilot_disagrees", gap)


def poor_mixing(trips: float) -> Caution:
    text = (
        f"The chains have not mixed well enough to be trusted, with on average {trips:.2g} round "
        f"trips between the bulk and the event. {_MORE}"
    )
    return Caution(text, "poor_mixing", trips)


def few_draws(worth: float) -> Caution:
    text = (
        f"The weighted draws from the event are worth only {worth:.2g} independent ones, too few "
        f"for the error bar to be trusted. {_MORE}"
    )
    return Caution(text, "few_draws", worth)


def stopped(code: str) -> Caution:
    cause = "max_seconds" if code == "out_of_time" else "Ctrl-C"
    return Caution(f"{cause} stopped the run early. This is its answer so far.", code, 1)


def own_edges(levels: np.ndarray) -> np.ndarray:
    """The last few, without those that only pad."""
    return levels[levels > -1e36][-4:]


def is_coarse(levels: np.ndarray, fewest: int = _FEWEST_FLOATS) -> bool:
    """Whether few floats lie between the edges near the threshold."""
    edges = own_edges(levels)
    is_whole = np.all(edges == np.round(edges)) and abs(edges[-1]) < 2**22
    gaps, least = np.diff(edges), fewest * np.spacing(abs(edges[-1]))
    return bool(len(gaps) and not is_whole and np.median(gaps) < least)


def of_arithmetic(plan: EventPlan, log_p: float) -> list[Caution]:
    """Failures of the float type, or of the inputs' tables."""
    failures = []
    if is_coarse(plan.levels):
        text = (
            f"Near the threshold, {plan.levels.dtype} is too coarse for the score. Subtract the "
            "threshold inside score_fn, and use 0."
        )
        failures.append(Caution(text, "coarse_score"))
    if (beyond := plan.params.inputs.mass_out_of_reach()) > _MOST_CUT_OFF * math.exp(log_p):
        text = (
            f"An input's distribution gives no sound values for a tail of {beyond:.1g}, which is "
            "not small beside p. Transform a normal input inside score_fn."
        )
        failures.append(Caution(text, "cut_off", beyond))
    return failures


def doubts(
    nans: int, failures: list[Caution], error: float, tolerance: float | None
) -> list[Caution]:
    """The warnings that leave the verdict as it is."""
    found = []
    if nans and not any(x.code == "nan_scores" for x in failures):
        text = (
            f"The score was NaN at {nans:,} inputs, which all lie too far out to matter. They were "
            "taken as safe; return inf for those that fail."
        )
        found.append(Caution(text, "nan_far_out", nans))
    if tolerance and error > tolerance and not failures:
        text = (
            f"The standard error is {error:.2g} of p, above the tolerance of {tolerance:g}. {_MORE}"
        )
        found.append(Caution(text, "tolerance_not_met", error / tolerance))
    return found
