"""Populations that cool or climb, and leave a plan for a run.

A plan only shapes a run. Estimates and error bars come from that run's independent replicates.
"""

from jssamc.moves.tilted import tilted
from jssamc.planning.census import Census, Neighbours
from jssamc.planning.climbing import climb
from jssamc.planning.cooling import cool
from jssamc.planning.descent import descend
from jssamc.planning.flattening import Flattening
from jssamc.planning.ladder import Ladder
from jssamc.planning.modes import Modes, ModeWeights, find_modes
from jssamc.planning.plan import Plan
from jssamc.planning.tempering import temper

__all__ = [
    "Census",
    "Flattening",
    "Ladder",
    "ModeWeights",
    "Modes",
    "Neighbours",
    "Plan",
    "climb",
    "cool",
    "descend",
    "find_modes",
    "temper",
    "tilted",
]
