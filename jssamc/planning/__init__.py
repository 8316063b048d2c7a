"""Populations that cool or climb, and leave a plan for a run.

A plan only shapes a run. Estimates and error bars come from that run's independent replicates.
"""

from jssamc.derivatives import has_gradient
from jssamc.moves.tilted import tilted
from jssamc.planning.approaching import Approach, Meter, approach
from jssamc.planning.census import Census, Neighbours
from jssamc.planning.climbing import climb, padded
from jssamc.planning.cooling import cool
from jssamc.planning.descent import descend
from jssamc.planning.directions import separate
from jssamc.planning.flattening import Flattening
from jssamc.planning.ladder import Ladder
from jssamc.planning.modes import Modes, ModeWeights, find_modes
from jssamc.planning.plan import Plan
from jssamc.planning.tempering import temper

__all__ = [
    "Approach",
    "Census",
    "Flattening",
    "Ladder",
    "Meter",
    "ModeWeights",
    "Modes",
    "Neighbours",
    "Plan",
    "approach",
    "climb",
    "cool",
    "descend",
    "find_modes",
    "has_gradient",
    "padded",
    "separate",
    "temper",
    "tilted",
]
