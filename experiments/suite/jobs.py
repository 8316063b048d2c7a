"""The jobs. Each is set up from the data folder, untimed, and then solved for each key.

They use the defaults, and only names that the manual of every release since 0cdbe18 shows, so
that the same files measure any of them. Budgets are small where the answer is known to be flagged.
"""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import jssamc
from experiments import accuracy, deceptive, hard_targets, optimisation, rare_event_cases
from experiments import evidence as closed_forms
from experiments import lattice as lattices
from experiments.baseline import subset_simulation
from experiments.real_targets import events, flat, posteriors
from experiments.suite.rows import Outcome, Solve
from experiments.variable_selection import read_crime
from jssamc.problems import (
    changepoint,
    evidence,
    lattice,
    permutation,
    rare_event,
    variable_selection,
)

CHAINS = 20  # the default of `run`, by which a budget is divided
_LEAST_PROBABILITY_ERROR = 1e-3  # a value that no chain visits has a stated error of 0


def _outcome(answer: Any, errors: Any, stated: Any, **slack: float) -> Outcome:
    return Outcome(errors, stated, answer.converged, answer.num_evaluations, **slack)


def _histogram(sampler: Any, start: Any, log_probs: np.ndarray, evaluations: float) -> Solve:
    """Errors in log P over the first regions, but for the empty ones."""
    filled = np.flatnonzero(np.isfinite(log_probs))

    def solve(key: jax.Array) -> Outcome:
        result = jssamc.run(key, sampler, start, num_steps=int(evaluations / CHAINS))
        errors = np.asarray(result.log_probs)[filled] - log_probs[filled]
        return _outcome(result, errors, np.asarray(result.log_probs_stderr)[filled])

    return solve


def own_histogram(make: Callable[[Path], Any], evaluations: float, data: Path) -> Solve:
    parts, start, truth = make(data)
    log_probs = truth - special.logsumexp(truth) if len(truth) > 1 else truth
    return _histogram(jssamc.adaptive(*parts), start, log_probs, evaluations)


def exact_histogram(name: str, data: Path) -> Solve:
    target = accuracy.TARGETS[name]()
    with np.errstate(divide="ignore"):
        return _histogram(target.sampler(), target.start, np.log(target.probs), 4e6)


def deceptive_event(name: str, data: Path) -> Solve:
    case = deceptive.CASES[name]()

    def log_p(log_probs: np.ndarray) -> float:
        return special.logsumexp(log_probs[case.regions])

    def solve(key: jax.Array) -> Outcome:
        result = jssamc.run(key, case.sampler, case.start, num_steps=200_000)
        value, stderr = jssamc.jackknife(log_p, result)
        return _outcome(result, value - np.log(case.exact), stderr)

    return solve


def _published(data: Path) -> Any:
    return json.loads((data / "posteriors.json").read_text())


def posterior_means(name: str, data: Path) -> Solve:
    """With no edges. Errors are in posterior SDs; the truth is from 10,000 draws."""
    truth = _published(data)["posteriordb"]["models"][name]["stats"]
    means, sds = np.array([[x["mean"], x["sd"]] for x in truth.values()]).T
    model, observed = getattr(posteriors, name), posteriors.load(data, name)
    target = jssamc.interop.numpyro_target(jax.random.key(0), model, observed)
    sampler = jssamc.adaptive(target.logdensity_fn)
    labels = [label.rstrip("]").partition("[") for label in truth]  # as in Stan: beta[1]

    def standardised(position: Any) -> jax.Array:
        sites = target.constrain(position)
        values = [jnp.ravel(sites[site])[int(index or 1) - 1] for site, _, index in labels]
        return (jnp.stack(values) - means) / sds

    def solve(key: jax.Array) -> Outcome:
        result = jssamc.run(key, sampler, target.start, num_steps=50_000)
        errors, stated = result.expectation(standardised), result.expectation_stderr(standardised)
        return _outcome(result, errors, stated, slack=0.01)

    return solve


def _log_z(fit: Any, model: Any, truth: float, slack: float = 1e-4, **options: Any) -> Solve:
    def solve(key: jax.Array) -> Outcome:
        found = fit(key, *model, **options)
        return _outcome(found, found.log_z - truth, found.stderr, slack=slack)

    return solve


def hard_evidence(name: str, data: Path) -> Solve:
    target = hard_targets.TARGETS[name]()
    model = target.log_prior(), target.log_likelihood, target.start()
    return _log_z(evidence.fit, model, target.log_z)


def closed_form_evidence(name: str, data: Path) -> Solve:
    *model, log_z = closed_forms.CASES[name]()
    return _log_z(evidence.fit, model, log_z)


def planet(data: Path) -> Solve:
    truth = _published(data)["planets"]["importance_sampling"]["5-broad-1"]
    model = posteriors.eprv(data, 5, 1)
    return _log_z(evidence.from_transform, model, truth["log_z"], truth["stderr"])


def galaxies(data: Path) -> Solve:
    truth = _published(data)["galaxies"]["log_z"]["3"]
    return _log_z(evidence.from_numpyro, (posteriors.galaxy, 3), truth, slack=0.02)


def aliased_period(period: float, signal: float, data: Path, **options: Any) -> Solve:
    """In float64, as the phase reaches 20,000 radians."""
    *model, log_z = posteriors.alias(period, signal)
    solve = _log_z(evidence.from_transform, (*model, 3), log_z, **options)

    def in_float64(key: jax.Array) -> Outcome:
        before = jax.config.read("jax_enable_x64")
        jax.config.update("jax_enable_x64", True)
        try:
            return jax.device_get(solve(key))
        finally:
            jax.config.update("jax_enable_x64", before)

    return in_float64


def labellings(k: int, data: Path) -> Solve:
    *model, log_z = posteriors.labellings(k)
    return _log_z(evidence.fit, (*model, np.zeros(k)), log_z, max_evaluations=1e6)


def _log_p(score: Any, threshold: float, p: float, slack: float = 1e-4, **options: Any) -> Solve:
    def solve(key: jax.Array) -> Outcome:
        found = rare_event.probability(key, score, threshold, **options)
        return _outcome(found, found.log_p - np.log(p), found.stderr / found.p, slack=slack)

    return solve


def challenge(name: str, data: Path, **options: Any) -> Solve:
    """The published probabilities have three to five digits."""
    margin, inputs, p = events.CHALLENGE[name]
    return _log_p(lambda x: -margin(x, jnp), 0.0, p, 1e-3, inputs=inputs, **options)


def system(name: str, data: Path) -> Solve:
    size, score, p = events.SYSTEMS[name]
    return _log_p(score, 0.0, p, size=size)


_EVENTS: dict[str, Any] = subset_simulation.EVENTS | rare_event_cases.EVENTS


def exact_event(name: str, data: Path) -> Solve:
    make, *arguments = _EVENTS[name]
    size, score, threshold, p = make(*arguments, xp=jnp)
    return _log_p(score, threshold, p, size=size, max_evaluations=100_000)


def _log_g(model: Any, truth: np.ndarray, slack: float = 1e-4) -> Solve:
    def solve(key: jax.Array) -> Outcome:
        found = lattice.density_of_states(key, model)
        errors = found.log_g - truth if len(found.log_g) == len(truth) else np.inf
        return _outcome(found, errors, found.stderr, slack=slack)

    return solve


def ising(size: int, data: Path) -> Solve:
    truth = np.loadtxt(data / f"ising_L{size}.csv", delimiter=",", skiprows=1, usecols=1)
    return _log_g(lattice.potts(size, 2), truth[np.isfinite(truth)])


def potts(data: Path) -> Solve:
    truth = np.loadtxt(data / "potts_16_10.txt")
    return _log_g(lattice.potts(16, 10), truth[np.isfinite(truth)], slack=0.012)


def glass(data: Path) -> Solve:
    return _log_g(*lattices.glass(0)[1:])


def _series(data: Path, name: str) -> np.ndarray:
    return np.loadtxt(data / "data" / f"{name}.csv", delimiter=",", skiprows=1, usecols=-1)


def changes(name: str, data: Path, **options: Any) -> Solve:
    """Errors in P(k), at each k that has a probability of 1% or more by either method."""
    series = _series(data, name)
    options.setdefault("score", changepoint.Gaussian())
    exact = changepoint.exact(series, **options)

    def solve(key: jax.Array) -> Outcome:
        fit = changepoint.fit(key, series, **options)
        columns = (fit.k, fit.probs), (fit.k, fit.stderr), (exact.k, exact.probs)
        probs, stated, truth = (np.bincount(*x, minlength=len(series)) for x in columns)
        likely = np.maximum(probs, truth) >= 0.01
        errors = (probs - truth)[likely]
        return _outcome(fit, errors, stated[likely], slack=_LEAST_PROBABILITY_ERROR)

    return solve


def crime(data: Path) -> Solve:
    x, y = read_crime(data / "data" / "uscrime.csv")
    truth = variable_selection.exact(x, y).inclusion

    def solve(key: jax.Array) -> Outcome:
        found = variable_selection.fit(key, x, y)
        return _outcome(found, found.inclusion - truth, found.inclusion_stderr)

    return solve


def nile_split(data: Path) -> Solve:
    x, y = np.split(_series(data, "nile"), [28])
    truth = permutation.exact(x, y).p

    def solve(key: jax.Array) -> Outcome:
        found = permutation.p_value(key, x, y)
        return _outcome(found, np.log(found.p / truth), found.stderr / found.p)

    return solve


def _optimum(fn: Any, start: Any, gap: Callable[[Any], Any], steps: int = 40_000) -> Solve:
    """The error is the gap in energy. With no warning, the answer counts as converged."""

    def solve(key: jax.Array) -> Outcome:
        found = jssamc.optimise(key, fn, start, num_steps=steps)
        return Outcome(gap(found.position), 0.0, not found.warnings, CHAINS * steps, slack=0.01)

    return solve


def rugged(fn: Any, size: int, start: float, data: Path, constant: float = 0.0) -> Solve:
    problem = optimisation.off_centre("", fn, jnp.full(size, start), 0, {})
    return _optimum(
        lambda x: problem.logdensity_fn(x) + constant, problem.start, lambda x: problem.judge(x)[1]
    )


def cluster(count: int, data: Path) -> Solve:
    start = np.random.default_rng(0).uniform(-0.5, 0.5, (count, 3)) * count ** (1 / 3)
    lowest = lattices.LOWEST_CLUSTERS[count]
    return _optimum(lattices.cohesion, start, lambda x: optimisation.lennard_jones(x) - lowest)


def _family(family: str, job: Any, names: Any, **options: Any) -> dict[str, Any]:
    return {
        f"{family}/{name.replace(',', '').replace(' ', '-')}": partial(job, name, **options)
        for name in names
    }


JOBS: dict[str, Callable[[Path], Solve]] = {
    "flat/gas": partial(own_histogram, lambda _: flat.gas(), 1.6e7),
    "flat/fluid-60": partial(own_histogram, partial(flat.fluid, top=60), 6.4e6),
    "flat/fluid-370": partial(own_histogram, flat.fluid, 2e6),
    "flat/magic": partial(own_histogram, lambda _: flat.magic(), 3e7),
    "flat/protein": partial(own_histogram, flat.protein, 6e6),
    "flat/surface": partial(own_histogram, lambda _: flat.surface(), 2e6),
    "flat/dihedrals": partial(own_histogram, lambda _: flat.dihedrals(), 8e6),
    **_family("adaptive", exact_histogram, accuracy.TARGETS),
    **_family("deceptive", deceptive_event, deceptive.CASES),
    **_family(
        "posterior",
        posterior_means,
        ["arK", "kilpis", "blr", "lotka", "schools", "diamonds", "radon"],
    ),
    "evidence/planet": planet,
    "evidence/galaxies": galaxies,
    "evidence/alias": partial(aliased_period, 0.9895, 30.0),
    "evidence/alias-14": partial(aliased_period, 0.9895, 14.0),
    "evidence/alias-6": partial(aliased_period, 0.7365, 6.0, max_evaluations=1e6),
    "evidence/labellings-5": partial(labellings, 5),
    **_family("evidence", hard_evidence, hard_targets.TARGETS),
    **_family("closed-form", closed_form_evidence, closed_forms.CASES),
    **_family("challenge", challenge, events.CHALLENGE),
    **_family("challenge-10000", challenge, events.CHALLENGE, max_evaluations=10_000),
    **_family("system", system, events.SYSTEMS),
    **_family("event", exact_event, _EVENTS),
    "lattice/ising-16": partial(ising, 16),
    "lattice/ising-32": partial(ising, 32),
    "lattice/potts-16": potts,
    "lattice/glass": glass,
    **_family("changepoint", changes, ["nile", "paper_like", "well_log", "bank"]),
    "changepoint/brent-lines": partial(changes, "brent_spot", score=changepoint.Regression()),
    "selection/crime": crime,
    "permutation/nile": nile_split,
    "optimise/rastrigin": partial(rugged, optimisation.rastrigin, 10, 4.0),
    "optimise/rastrigin-less-2e6": partial(rugged, optimisation.rastrigin, 5, 4.0, constant=-2e6),
    "optimise/rotated-rastrigin": partial(rugged, optimisation.rotated_rastrigin, 5, 3.0),
    "optimise/ackley": partial(rugged, optimisation.ackley, 10, 25.0),
    "optimise/atoms-13": partial(cluster, 13),
    "optimise/atoms-38": partial(cluster, 38),
}

QUICK = (
    "flat/fluid-60",
    "adaptive/mixture",
    "adaptive/modes10",
    "deceptive/series10",
    "posterior/kilpis",
    "evidence/two-modes-20",
    "evidence/funnel-10",
    "challenge/four_branch",
    "event/linear-100",
    "lattice/ising-16",
    "changepoint/nile",
    "selection/crime",
    "permutation/nile",
    "optimise/rastrigin",
)
# Slow, or much like another job. They run only when `--only` matches them.
EXTRA = (
    "adaptive/(modes5|radius|narrow|wide|scales)",
    "deceptive/(uncentred|schools16|series3)",
    "posterior/(blr|arK|radon|diamonds)",
    "evidence/(planet|alias-6|alias-14|labellings|shells-10|spike|gaussian|regression-500|scattered|tiny)",
    "closed-form/(?!diffuse|narrow-mode-10)",
    "challenge/RP(8|22|31|38|54|55|60)$",
    "challenge-10000/(?!RP25|RP54)",
    "system/redundant(-0.05)?$",
    "event/(linear-100-far|linear-1000|four|series-3$|series-300|concave|200|sphere-10|half|exceed)",
    "lattice/ising-32",
    "changepoint/(bank|paper_like)",
    "optimise/(ackley|atoms-38)",
)
