"""The form that a sampler's move takes for its target, which is known only with a start."""

from collections.abc import Iterable
from dataclasses import replace

import jax

from jssamc.backends.programs import program
from jssamc.core.layout import one_position
from jssamc.core.sampler import Sampler
from jssamc.core.start import prepared
from jssamc.core.state import State
from jssamc.core.target import user_args
from jssamc.derivatives import has_gradient
from jssamc.support import PyTree

_prepared = program()(prepared)


@program()
def _gradient_if_any(sampler: Sampler, position: PyTree, params: PyTree) -> PyTree:
    """Only its shape is asked for. As a program, it is traced once for each target."""
    args = (
        *sampler.rule._arguments(sampler.rule.start(sampler.partition.num_regions)),
        *user_args(params),
    )
    return position if has_gradient(lambda x: sampler.logdensity_fn(x, *args), position) else None


def suited(sampler: Sampler, example: PyTree, params: PyTree) -> Sampler:
    """For a new run from positions like `example`."""
    example = _prepared.eval_shape(sampler, example)

    def is_smooth() -> bool:
        return _gradient_if_any.eval_shape(sampler, example, params) is not None

    return replace(sampler, move=sampler.move._suited(example, is_smooth, True))


def as_stored(sampler: Sampler, example: PyTree, leaves: Iterable[str]) -> Sampler:
    """For a run that goes on in the form that it had. `leaves` are the paths of its state's."""
    fitted = [name for name in leaves if ".glide." in name or ".dilation." in name]
    if not fitted:
        return sampler
    example = _prepared.eval_shape(sampler, example)
    smooth = not any(name.endswith(".glide.centre") for name in fitted)
    return replace(sampler, move=sampler.move._suited(example, lambda: smooth, True))


def as_in(sampler: Sampler, state: State) -> Sampler:
    paths = (jax.tree_util.keystr(x) for x, _ in jax.tree.leaves_with_path(state.chains.tuning))
    return as_stored(sampler, one_position(state), paths)
