"""The marginal likelihood of a model, and so Bayes factors, from a ladder of temperatures."""

from .answer import BayesFactor, Evidence
from .forms import from_numpyro, from_transform
from .quadrature import exact
from .sampling import fit

__all__ = ["BayesFactor", "Evidence", "exact", "fit", "from_numpyro", "from_transform"]
