"""Every SciPy distribution that its own tests have parameters for, as a rare event's input.

python -m experiments.inputs [--sample]

The exact tail beyond each threshold is the distribution's own `cdf` or `sf`. Where that differs
from the integral of its density, as when it is 1 less a number near 1, either one counts as right.
Without `--sample`, only the tables are compared; with it, `rare_event.probability` runs too.
"""

import argparse
import time
import warnings
from typing import Any

import jax
import numpy as np
from scipy import integrate, special, stats
from scipy.stats._distr_params import distcont, distdiscrete

from jssamc.problems import rare_event
from jssamc.problems.rare_event.laws import law_of
from jssamc.problems.rare_event.tables import tables_of

TAILS = 1e-3, 1e-9
_TOLERANCE, _ERRORS = 0.02, 4


def distributions() -> dict[str, Any]:
    named = [(x, args) for x, args in distcont + distdiscrete if isinstance(x, str)]
    return {f"{name}{args}": getattr(stats, name)(*args) for name, args in named}


def exact_tails(law: Any, threshold: float, sign: int) -> list[float]:
    """P(sign * x >= sign * threshold), in one way or two."""
    if isinstance(law.dist, stats.rv_discrete):
        counts = threshold + sign * np.arange(100_000)
        return [law.sf(threshold - 1) if sign > 0 else law.cdf(threshold), law.pmf(counts).sum()]
    return [law.sf(threshold) if sign > 0 else law.cdf(threshold)]


def integral(law: Any, threshold: float, sign: int) -> float:
    """Of the density beyond the threshold, in the log of the distance from it."""
    room = abs(law.support()[sign > 0] - threshold)

    def density(log: float) -> float:
        return float(np.nan_to_num(law.pdf(threshold + sign * np.exp(log)) * np.exp(log)))

    ends = np.linspace(-60, min(np.log(room), 90), 30)
    return sum(
        integrate.quad(density, *ends[i : i + 2], epsabs=0, epsrel=1e-4)[0] for i in range(29)
    )


def score(x: jax.Array, sign: Any) -> jax.Array:
    return sign * x[0]


def outcome(law: Any, sample: bool) -> str:
    try:
        (table,) = tables_of(law_of(law))
    except ValueError:
        return "refused"
    notes = []
    for tail in TAILS:
        for sign in (-1, 1):
            normal = -sign * special.ndtri(tail)
            threshold = float(table(np.array(normal)))
            fine = np.linspace(normal - 8, normal + 8, 1_600_001)
            inside = fine[sign * table(fine) >= sign * threshold]
            found, error = special.ndtr(-np.min(sign * inside)), 0.0
            if not table.is_whole and abs(np.log(found / tail)) > _TOLERANCE / 2:
                notes.append(f"{sign * tail:g} is within rounding of a bound")
                continue
            if sample and sign > 0:
                event = rare_event.probability(
                    jax.random.key(0), score, threshold, inputs=[law], params=1, tolerance=0.05
                )
                found, error = event.p, event.stderr / event.p
                if not event.converged:
                    notes.append(f"flagged at {tail:g}: {event.warnings[0].code}")
                    continue
            allowed, exact = max(_TOLERANCE, _ERRORS * error), exact_tails(law, threshold, sign)
            if not np.any(abs(np.log(np.divide(found, exact))) <= allowed):
                exact = [*exact, integral(law, threshold, sign)]
            if not np.any(abs(np.log(np.divide(found, exact))) <= allowed):
                notes.append(f"WRONG at {sign * tail:g}: {found:.4g} for {np.array(exact)}")
    return "; ".join(notes) or "right"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sample", action="store_true")
    parser.add_argument("--only", default="", help="the start of the names to try")
    options, outcomes = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for name, law in distributions().items():
        if name.startswith(tuple(options.only.split(","))):
            began = time.process_time()
            outcomes.append(outcome(law, options.sample))
            if (seconds := time.process_time() - began) > 3 or outcomes[-1] != "right":
                print(f"{name}: {outcomes[-1]} ({seconds:.0f} s)", flush=True)
    counts = (sum(word in x for x in outcomes) for word in ("WRONG", "refused", "flagged"))
    print("Of {}: {} wrong, {} refused and {} flagged.".format(len(outcomes), *counts))


if __name__ == "__main__":
    main()
