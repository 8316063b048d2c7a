"""Global optimisation: flat-histogram sampling near the best value, and hops between basins."""

from jssamc.optimisation.optimum import Optimum
from jssamc.optimisation.search import optimise
from jssamc.optimisation.steps import all_scales, favour_low_energy

__all__ = ["Optimum", "all_scales", "favour_low_energy", "optimise"]
