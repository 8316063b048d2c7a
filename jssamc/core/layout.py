"""The sizes that a run's state is built to, and their limits. A run that goes on keeps its own."""

import math
from dataclasses import dataclass

import jax

from jssamc.core.sampler import Sampler
from jssamc.core.state import Recording, State, num_chains_in
from jssamc.positions import position_size
from jssamc.support import PyTree, num_bytes

WARMUP_DRAWS = 2047  # positions that a move learns from
LEAST_PATH = 20  # stored draws of one walker; fewer can tell nothing of its mixing
_ROUND_STEPS = 500  # at least, so that the work between rounds costs little
_LARGEST_GROUP = 293  # a seventh of them
_DEVICE_LANES, _DEVICE_BYTES = 2**19, 2**29  # walkers in all that fill a GPU, and their positions
_LEAST_STEPS_EACH, _STEPS_A_NUMBER = 2400, 500  # for a walker to forget its start many times
MAX_BYTES = 2**34
_REPORT_WORDS = 8  # that a step leaves for the tallies of its block


@dataclass(frozen=True)
class Layout:
    walkers: int
    round_blocks: int
    draw_group: int = 1  # walkers that are stored at a time, as is the next
    warmup_group: int = 1

    @classmethod
    def of(cls, state: State) -> "Layout":
        def group(name: str) -> int:
            cursor, slots = getattr(state.cursors, name), getattr(state.chains, name)
            return 1 if cursor is None else len(slots.region) // len(cursor.times)

        walkers = len(state.chains.walkers.region)
        return cls(walkers, state.clock.round_blocks, group("draws"), group("warmup_draws"))


def layout_for(sampler: Sampler, walkers: int, position: PyTree, recording: Recording) -> Layout:
    """A round is long enough that its O(regions) and O(position) work is O(1) a step."""
    regions, size = sampler.partition.num_regions, position_size(position)
    tuned = bool(sampler.move.slots(position, regions))
    # A local move's walkers are scored again each round. One that is tuned learns once a round.
    steps = size if tuned else 4 * size * walkers * sampler.move.is_local
    steps = sampler.rule.steps_per_round(max(_ROUND_STEPS, regions, steps))
    blocks = math.ceil(steps / (walkers * sampler.kappa))
    draw_group = max(min(walkers // 16, recording.num_draws // LEAST_PATH), 1)
    return Layout(walkers, blocks, draw_group, min(walkers, _LARGEST_GROUP) if tuned else 1)


def followed_walkers(state: State) -> int:
    """How many of a chain's walkers give its draws: as many as then leave a path each."""
    layout, room = Layout.of(state), state.recording.num_draws // LEAST_PATH
    if layout.walkers <= room or room < layout.draw_group:
        return layout.walkers
    return room - room % layout.draw_group


def suited_walkers(
    sampler: Sampler, position: PyTree, chains: int, num_steps: int, platform: str
) -> int:
    """As many as fill the device, so long as each has the steps to forget its start many times.

    They come in powers of 4, so that runs of like length share a program.
    """
    move, size, regions = sampler.move, position_size(position), sampler.partition.num_regions
    least = max(16, 4 * size) if move.sees_others else 1
    if platform == "cpu":  # the chains fill its lanes
        return least
    # A move that learns can jump. Any other has to diffuse over the regions.
    diffusion = 0 if move.slots(position, regions) else 20 * regions**2
    room = min(_DEVICE_LANES, _DEVICE_BYTES // max(num_bytes(position), 1)) // chains
    most = min(room, num_steps // max(_LEAST_STEPS_EACH, _STEPS_A_NUMBER * size, diffusion), 4**7)
    return max(4 ** ((max(most, 1).bit_length() - 1) // 2), least)


def one_position(state: State) -> PyTree:
    return jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape[1:-1], x.dtype), state.chains.walkers.position
    )


def check_size(sampler: Sampler, state: State) -> None:
    """Refuses a run that is too large, before any work. `state` need hold only shapes."""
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
