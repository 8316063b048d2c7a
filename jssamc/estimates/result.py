"""The result of a run."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike

from jssamc.backends.programs import program
from jssamc.core.state import Best, State, steps_taken
from jssamc.estimates import checks
from jssamc.estimates.cautions import Caution
from jssamc.estimates.cost import Cost, extra_evaluations
from jssamc.estimates.draws import Draws
from jssamc.estimates.gradients import nan_slope_where, refuse_moving_regions, with_slope
from jssamc.estimates.parameters import Parameters
from jssamc.estimates.pooling import left_out_error, normalised
from jssamc.estimates.summary import summarise
from jssamc.support import HoldsFunctions, PyTree, flatten, is_traced, record, static


class Trace(NamedTuple):
    """Thinned paths, of shape (chains, points, ...). `step` is -1 for points not yet reached."""

    step: Array
    position: PyTree
    logdensity: Array
    region: Array
    log_weights: Array


@record
class Result(HoldsFunctions):
    """What `run` and `run_chains` return. It is a pytree; docs/api.md lists every attribute.

    Example:
        >>> print(result.converged, result.probs.shape, f"{result.log_probs[-1]:.0f}")
        True (5,) -8
        >>> print(f"{result.expectation(lambda x: x @ x):.0f}")
        2
    """

    stderr: Array
    log_probs_stderr: Array
    visits: Array
    late_visits: Array
    desired: Array
    log_weights: Array
    acceptance: Array
    round_trips: Array
    smoothed_blocks: Array
    converged: Array
    diagnostics: dict[str, Array]
    best: Best
    chain_best: Best
    draws: Draws
    trace: Trace | None
    observed_stderr: PyTree
    log_z_stderr: Array
    state: State
    _probs: Array
    _chain_log_probs: Array
    _log_z: Array
    _observed: PyTree
    _edges: Array | None
    _name: str = static()
    plan: Any = None  # if one was made for it
    posterior: Draws | None = None  # of a ready-made problem: its draws, in the user's terms
    parameters: Parameters | None = None  # from `run`, if it planned regions of the energy
    backend: str = static(default="cpu")  # the one that ran
    _cost: Cost = static(default=Cost())

    @property
    def edges(self) -> Array | None:
        """Of a row of binned regions, such as those that `run` planned; or else None."""
        return self._edges

    @property
    def log_probs(self) -> Array:
        """Pooled over chains; -inf for a region never visited."""
        return self._with_slope(self.draws._log_probs, _log_probs, _refuse_moving_regions)

    @property
    def chain_log_probs(self) -> Array:
        """Each chain's own estimate. All have the derivative of the pooled one."""
        zeros: Any = np.zeros(np.shape(self._probs), np.float32)
        slope = self._with_slope(zeros, _log_probs, _refuse_moving_regions)
        return self._chain_log_probs + slope[..., None, :]

    @property
    def probs(self) -> Array:
        return self._with_slope(self._probs, _probs, _refuse_moving_regions)

    @property
    def log_z(self) -> Array:
        """The log of the target's total mass: 0 unless anchored, but with the true derivative."""
        return self._with_slope(self._log_z, _log_z)

    @property
    def observed(self) -> PyTree:
        """The estimate of E[observe(position)], from every step after the warm-up."""
        observe = self.state.recording.observe
        if observe is None:
            return self._observed
        leaves, tree = flatten(self._observed)

        def expectation(i: int) -> Callable[[Draws], Array]:
            return lambda draws: jax.tree.leaves(draws.expectation(observe))[i]

        return tree.unflatten([self._with_slope(x, expectation(i)) for i, x in enumerate(leaves)])

    @property
    def num_steps(self) -> Any:
        """The steps that each chain has taken, warm-up included."""
        clock = self.state.clock
        if is_traced(clock) or jnp.ndim(clock.round):
            return clock.steps
        return steps_taken(self.state)

    @property
    def num_evaluations(self) -> Any:
        """Of the log density, in all chains and in planning. A gradient counts as 3."""
        return self._cost.of(self.num_steps) + extra_evaluations(self.state)

    @property
    def warnings(self) -> tuple[Caution, ...]:
        """Each failed check and each doubt, with what to change. The likeliest cause is first."""
        self.require_single("warnings")
        has_gain = self._name in ("samc", "msamc", "ssamc")
        return checks.cautions(jax.device_get(self.diagnostics), has_gain=has_gain)

    def expectation(self, fn: Callable[..., PyTree]) -> PyTree:
        """The estimate of E[fn(position)] under the target, from the stored draws."""
        return self._stacked(lambda draws: draws.expectation(fn))(self.draws)

    def expectation_stderr(self, fn: Callable[..., PyTree]) -> PyTree:
        return self._stacked(lambda draws: draws.expectation_stderr(fn))(self.draws)

    def gradient(self, fn: Callable[["Result"], PyTree]) -> tuple[PyTree, PyTree]:
        """The derivative of `fn(result)` in `params`, and its standard error.

        `fn` reads estimates that have a derivative, such as `lambda r: r.log_z`.
        """
        self.require_single("gradient", traced_ok=True)
        if self.draws._params is None or self.draws._sampler is None:
            raise ValueError("a gradient needs a run with params=, and not one from a file.")

        def value(params: PyTree, draws: Draws) -> PyTree:
            moved = replace(draws, _params=params)
            return fn(replace(self, draws=moved, _probs=jnp.exp(draws._log_probs)))

        return self.draws.jackknifed_gradient(value, self.draws._params)

    def anchor(self, log_mass: ArrayLike, region: Any = None) -> "Result":
        """This result with an absolute `log_z`, given the log mass of `region`, or of the whole.

        `region` is an index, or anything that selects several. Region i then has the log mass
        `log_z + log_probs[i]`.
        """
        self.require_single("anchor", traced_ok=True)
        log_probs = self.draws._log_probs
        if region is None:
            return replace(self, _log_z=jnp.asarray(log_mass, float), log_z_stderr=jnp.zeros(()))
        if isinstance(region, int) and not -len(log_probs) <= region < len(log_probs):
            raise ValueError(f"region must be below {len(log_probs)}, but is {region}.")
        region = jnp.asarray(region) if isinstance(region, list | tuple) else region
        chosen = jnp.zeros(len(log_probs), bool).at[region].set(True)
        share = logsumexp(log_probs, where=chosen)
        if not is_traced(share) and not jnp.isfinite(share):
            raise ValueError(f"region {region} was never visited, so it cannot anchor the rest.")
        error = left_out_error(logsumexp(self.draws._left_out, 1, where=chosen))
        return replace(self, _log_z=lax.stop_gradient(-share + log_mass), log_z_stderr=error)

    def summary(self) -> str:
        """The verdict, tables of any `parameters` and the regions, and what to change."""
        self.require_single("summary()")
        return summarise(self)

    def plot(self) -> Any:
        """A matplotlib figure: the log probabilities, and the visits beside those desired."""
        from jssamc import plots  # matplotlib is slow to import

        figure, (left, right) = plots.axes.panels(["", ""], converged=True)
        plots.log_probs(self, ax=left)
        if jnp.any(self.late_visits):
            plots.visits(self, ax=right)
        return figure

    def noted(self, **measures: Any) -> "Result":
        """With more `diagnostics`, which `checks` names, and the verdict that follows."""
        more = {name: jnp.asarray(value, float) for name, value in measures.items()}
        judged = {name: x for name, x in more.items() if name not in checks.NOTES}
        converged = _and_passes(self.converged, judged) if judged else self.converged
        return replace(self, diagnostics=self.diagnostics | more, converged=converged)

    def after(self, spent: int) -> "Result":
        """With so many more evaluations in its cost."""
        return replace(self, _cost=self._cost.after(spent))

    def without_functions(self) -> "Result":
        """`observed` keeps its value, but its totals cannot go on without their function."""
        recording = replace(self.state.recording, observe=None)
        chains = self.state.chains._replace(observed=None)
        state = replace(self.state, recording=recording, chains=chains)
        return replace(self, state=state, draws=replace(self.draws, _sampler=None))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self) if jnp.ndim(self.converged) else self.summary())

    def __repr__(self) -> str:
        shape = "x".join(map(str, jnp.shape(self.visits)))
        return f"Result({self._name}, chains x regions = {shape}, converged={self.converged})"

    def _with_slope(
        self, value: Array, surrogate: Callable[[Draws], Array], check: Any = None
    ) -> Array:
        draws = self.draws
        if getattr(self.converged, "dtype", None) == jax.dtypes.float0:
            raise TypeError(
                "this Result is the derivative of one, which holds no estimates. Read log_probs, "
                "log_z or an expectation inside the function that is differentiated."
            )
        if not is_traced((draws._sampler, draws._params)):
            return value

        def attach(value: Array, draws: Draws) -> Array:
            return with_slope(value, surrogate, draws, check)

        return self._stacked(attach)(value, draws)

    def _stacked(self, fn: Callable[..., Any]) -> Callable[..., Any]:
        """`fn` of one result, for a stack of them from `vmap` or `scan`."""
        for _ in range(jnp.ndim(self.converged)):
            fn = jax.vmap(fn)
        return fn

    def require_single(self, what: str, traced_ok: bool = False) -> None:
        """Refuse a stack of results from `vmap`, and one that is being traced."""
        if is_traced(self.converged) and not traced_ok:
            raise TypeError(f"{what} needs values. Return the result from jit, and use it outside.")
        if jnp.ndim(self.converged):
            raise ValueError(
                f"{what} needs one result, but this is a stack of shape {self.converged.shape}. "
                "Take one with jax.tree.map(lambda x: x[0], result)."
            )


@program(one_pass=True)
def _and_passes(converged: Array, measures: dict[str, Array]) -> Array:
    return converged & checks.is_converged(measures)


def _log_probs(draws: Draws) -> Array:
    visited = draws._log_probs > -jnp.inf
    changes = jnp.where(visited, draws._log_mass_changes() - _log_z(draws), 0)
    return nan_slope_where(visited & (draws._counts().sum(0) == 0), changes)


def _probs(draws: Draws) -> Array:
    return jnp.exp(draws._log_probs + _log_probs(draws))


def _log_z(draws: Draws) -> Array:
    return logsumexp(normalised(draws._log_probs) + draws._log_mass_changes())


def _refuse_moving_regions(draws: Draws, moving: Draws) -> None:
    assert draws._sampler is not None and moving._sampler is not None
    position = jax.tree.map(lambda x: x[0, 0], draws.position)
    refuse_moving_regions(draws._sampler, position, draws._params, moving._sampler, moving._params)
