"""Populations that cool or climb, and leave a plan for a run.

A plan only shapes a run. Estimates and error bars come from that run's independent replicates.
"""

from jssamc.components.gradients import has_gradient
from jssamc.components.tilted import tilted
from jssamc.planning.approaching import Approach, Meter, approach
from jssamc.planning.census import Census, Neighbours
from jssamc.planning.climbing import climb, padded
from jssamc.planning.cooling import cool
from jssamc.planning.descent import descend
from jssamc.planning.directions import separate
from jssamc.planning.flattening import Flattening
from jssamc.planning.plan import Plan

__all__ = [
    "Approach",
    "Census",
    "Flattening",
    "Meter",
    "Neighbours",
    "Plan",
    "approach",
    "climb",
    "cool",
    "descend",
    "has_gradient",
    "padded",
    "separate",
    "tilted",
]
