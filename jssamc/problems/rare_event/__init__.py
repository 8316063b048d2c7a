"""The probability that a score of random inputs reaches a threshold, however small it is."""

from .answer import RareEvent, Way
from .sampling import probability
from .sensitivity import Gradient

__all__ = ["Gradient", "RareEvent", "Way", "probability"]
