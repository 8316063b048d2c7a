"""Populations that cool or climb, and leave a plan for a run.

A plan only shapes a run. Estimates and error bars come from that run's independent replicates.
"""

from jssamc.planning.climbing import climb, padded
from jssamc.planning.cooling import cool
from jssamc.planning.descent import descend
from jssamc.planning.plan import Plan

__all__ = ["Plan", "climb", "cool", "descend", "padded"]
