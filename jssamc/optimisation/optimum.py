"""What `optimise` returns, and the doubts that come with it."""

import jax
import jax.numpy as jnp
from jax import Array

from jssamc.estimates import checks
from jssamc.estimates.cautions import Caution
from jssamc.support import PyTree, is_traced, record

_MOST_ROUNDING = 0.01  # of a typical change; beyond it, close optima may be taken for one


@record
class Optimum:
    """The best position that `optimise` found, and its log density.

    Example:
        >>> optimum = jssamc.optimise(key, two_modes, start, num_steps=4000)
        >>> print(f"{optimum.logdensity:.1f}", optimum.history.shape)
        1.1 (9,)
    """

    position: PyTree
    logdensity: Array
    history: Array  # the best log density at the start, and after each stage
    diagnostics: dict[str, Array]
    chain_logdensity: Array  # each chain's best

    @property
    def warnings(self) -> tuple[Caution, ...]:
        """Each doubt, with what to change. No check can prove that an optimum is global."""
        if is_traced(self.logdensity) or jnp.ndim(self.logdensity):
            raise TypeError("warnings needs one result with values. Use it outside jit and vmap.")
        measures, chains = jax.device_get(self.diagnostics), len(self.chain_logdensity)
        rounding, gain, agreeing = (
            float(measures[name]) for name in ("rounding_over_unit", "late_gain", "agreeing_chains")
        )
        found = list(checks.cautions(measures))
        if rounding > _MOST_ROUNDING:
            text = (
                "Rounding hides the smaller changes of the log density, so a better optimum may "
                "have been missed. Subtract its constant part, or switch on jax_enable_x64."
            )
            found.append(Caution(text, "rounding", rounding))
        if measures.get("nan_gradients"):
            text = (
                "The gradient of the log density was not finite, so there were no descents. Look "
                "for a square root, a norm or a division at 0, even in terms that are left out."
            )
            found.append(Caution(text, "nan_gradients", 1))
        if gain > measures["resolution"]:
            text = f"The best log density rose by {gain:.3g} in the last quarter. Raise num_steps."
            found.append(Caution(text, "still_rising", gain))
        if agreeing <= chains // 2 and chains > 1:
            text = (
                f"The chains disagree: only {agreeing:.0f} of {chains} reached the best value by "
                "themselves, so there may be a better one. Raise num_steps."
            )
            found.append(Caution(text, "chains_disagree", agreeing))
        return tuple(found)
