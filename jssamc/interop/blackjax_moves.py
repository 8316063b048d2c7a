"""A BlackJAX kernel as a move."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jssamc.derivatives import GRADIENT_COST
from jssamc.interop.extras import require
from jssamc.moves.base import Context, Move, Proposal, as_key
from jssamc.moves.noise import Needs, Noise
from jssamc.positions import is_real
from jssamc.support import PyTree, as_floats, function, positive, record, static, whole_number

# Kernels are known by the record they return. Others are not reversible, or not for this target.
_REVERSIBLE = {"BarkerInfo", "HMCInfo", "MALAInfo", "NUTSInfo", "RWInfo"}
_UNSUITABLE = (
    "this BlackJAX algorithm cannot be a move: it must be reversible, and start from a position "
    "alone. Use blackjax.mala, hmc, nuts, barker or a random walk."
)


@record
class BlackjaxMove(Move):
    numbers: dict[str, Any]  # the settings that can change without compiling
    algorithm: Callable[..., Any] = static()
    options: tuple[tuple[str, Any], ...] = static()
    origin: str = static()  # so that a checkpoint can tell two algorithms apart

    def needs(self, position: PyTree) -> Needs:
        return Needs(key_words=2)

    is_continuous = True

    def evaluations(self, position: PyTree) -> int:
        return 1 + GRADIENT_COST * (1 + dict(self.options).get("num_integration_steps", 1))

    @property
    def most_extra_evaluations(self) -> int:  # type: ignore[override]
        """The paths of NUTS vary in length."""
        doublings = inspect.signature(self.algorithm).parameters.get("max_num_doublings")
        if doublings is None:
            return 0
        return GRADIENT_COST * 2 ** dict(self.options).get(doublings.name, doublings.default)

    def propose(self, noise: Noise, position: PyTree, context: Context) -> Proposal:
        def filled(reals: PyTree) -> PyTree:
            return jax.tree.map(
                lambda old, new: new.astype(old.dtype) if is_real(old) else old, position, reals
            )

        def target(reals: PyTree) -> jax.Array:
            return context.weighted_logdensity(filled(reals))

        kernel = self.algorithm(target, **self.numbers, **dict(self.options))
        # A state kept from the last step would hold a log density under the old weights.
        try:
            old = kernel.init(
                jax.tree.map(lambda x: x.astype(float) if is_real(x) else None, position)
            )
            new, info = kernel.step(as_key(noise), old)
        except TypeError as error:
            raise TypeError(f"{_UNSUITABLE} It said: {error}") from error
        if type(info).__name__ not in _REVERSIBLE:
            raise TypeError(_UNSUITABLE)
        pairs = zip(*map(jax.tree.leaves, (old.position, new.position)), strict=True)
        moved = jnp.stack([jnp.any(a != b) for a, b in pairs]).any()
        # The kernel is reversible for the weighted target, which makes this its Hastings term.
        log_ratio = jnp.where(moved, old.logdensity - new.logdensity, -jnp.inf)
        extra = None
        if self.most_extra_evaluations:
            extra = GRADIENT_COST * (info.num_integration_steps.astype(float) - 1)
        return Proposal(filled(new.position), log_ratio, extra_evaluations=extra)


def blackjax_move(algorithm: Callable[..., Any], **settings: Any) -> Move:
    """One step of a BlackJAX kernel, such as `blackjax_move(blackjax.mala, step_size=0.1)`.

    `algorithm(logdensity_fn, **settings)` must build a MALA, HMC, NUTS, Barker or random-walk
    kernel. It moves the real leaves of the position.

    Example:
        >>> import blackjax
        >>> move = interop.blackjax_move(blackjax.mala, step_size=0.1)
        >>> sampler = jssamc.adaptive(logdensity_fn, partition, move)
    """
    require("blackjax")
    if hasattr(algorithm, "step"):
        raise TypeError(
            "algorithm must not be built yet, as its target changes with the weights. Write "
            "blackjax_move(blackjax.mala, step_size=0.1)."
        )
    build = function("algorithm", getattr(algorithm, "differentiable", algorithm))
    try:
        inspect.signature(build).bind(None, **settings)
    except TypeError as error:
        raise TypeError(f"the settings do not fit the algorithm: {error}.") from None
    if "step_size" in settings:
        settings["step_size"] = positive("step_size", settings["step_size"])
    if "num_integration_steps" in settings:
        count = settings["num_integration_steps"]
        settings["num_integration_steps"] = whole_number("num_integration_steps", count)
    numbers = {
        name: as_floats(value)
        for name, value in settings.items()
        if isinstance(value, float | list | np.ndarray | jax.Array)
    }
    options = tuple(sorted((name, x) for name, x in settings.items() if name not in numbers))
    return BlackjaxMove(numbers, build, options, getattr(build, "__module__", ""))
