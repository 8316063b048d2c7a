"""Populations that cool or climb, and leave a plan for a run.

A plan only shapes a run. Estimates and error bars come from that run's independent replicates.
"""

from jssamc.components.tilted import tilted
from jssamc.planning.census import Census, Neighbours
from jssamc.planning.climbing import climb, padded
from jssamc.planning.cooling import cool
from jssamc.planning.descent import descend
from jssamc.planning.flattening import Flattening
from jssamc.planning.plan import Plan

__all__ = [
    "Census",
    "Flattening",
    "Neighbours",
    "Plan",
    "climb",
    "cool",
    "descend",
    "padded",
    "tilted",
]
