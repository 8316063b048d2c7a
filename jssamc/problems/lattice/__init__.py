"""Densities of states of Potts models and of spins on any graph, and what follows from them."""

from .answer import DensityOfStates, Thermodynamics
from .models import Model, from_bonds, potts
from .sampling import density_of_states

__all__ = ["DensityOfStates", "Model", "Thermodynamics", "density_of_states", "from_bonds", "potts"]
