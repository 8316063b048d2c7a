"""How many components: the posterior over k, for any likelihood of exchangeable components."""

from .answer import Components, Sample
from .sampling import fit

__all__ = ["Components", "Sample", "fit"]
