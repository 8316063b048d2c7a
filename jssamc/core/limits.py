"""Runs that are refused for their size, before any work."""

import math

from jssamc.core.layout import one_position
from jssamc.core.sampler import Sampler
from jssamc.core.state import State, num_chains_in
from jssamc.support import num_bytes

MAX_BYTES = 2**34
_REPORT_WORDS = 8  # that a step leaves for the tallies of its block


def check_size(sampler: Sampler, state: State) -> None:
    """`state` need hold only shapes."""
    position, chains, clock = one_position(state), num_chains_in(state), state.clock
    words = sum(sampler.move.needs(position)) + 1
    if words * clock.block_steps >= 2**31:
        raise ValueError(
            f"a block of {clock.block_steps:,} steps would take {words * clock.block_steps:.1e} "
            "random numbers, and the limit is 2^31. Lower kappa or walkers, or use a local move."
        )
    width = state.chains.walkers.logdensity.dtype.itemsize
    stores = num_bytes((state.chains.draws, state.chains.trace))  # the result holds them again
    proposals = 2 * num_bytes(state.chains.walkers)
    block = chains * clock.block_steps * (2 * words + _REPORT_WORDS) * width
    if (size := num_bytes(state) + stores + proposals + block) > MAX_BYTES:
        raise ValueError(
            f"the run would hold {math.ceil(size / 2**30):,} GiB, of which {block / 2**30:,.0f} "
            f"are a block's noise. The limit is {MAX_BYTES // 2**30}. Lower num_chains, walkers, "
            "num_draws, trace, the number of regions or the size of what observe returns."
        )
