"""The density of states of the periodic 2-D Ising model, and the thermodynamics that follow."""

from ..lattice import Thermodynamics
from .answer import DensityOfStates
from .lattice import model
from .sampling import density_of_states
from .transfer import exact

__all__ = ["DensityOfStates", "Thermodynamics", "density_of_states", "exact", "model"]
