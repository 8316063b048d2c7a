"""Bayesian change points in a series: the model of Liang (2009), section 4, and its relatives."""

from .answer import Fit
from .fitting import METHODS, auto, fit
from .regression import Regression
from .scores import Gaussian, NormalInverseGamma, Poisson, Score
from .series import MAX_POINTS, simulate
from .solving import exact
from .target import Model, model

__all__ = [
    "MAX_POINTS",
    "METHODS",
    "Fit",
    "Gaussian",
    "Model",
    "NormalInverseGamma",
    "Poisson",
    "Regression",
    "Score",
    "auto",
    "exact",
    "fit",
    "model",
    "simulate",
]
