"""The public names, which the package loads when one is first used."""

from jssamc.approximation import Approximation, stochastic_approximation
from jssamc.chains import estimate, init, per_chain, per_walker, run_chains, step
from jssamc.components.gains import paper_gain, power_bandwidth
from jssamc.components.learned import learned
from jssamc.components.local_smoothers import local_likelihood, local_polynomial
from jssamc.components.mixes import mix
from jssamc.components.moves import Change, Context, Move, Proposal, local, metropolis, random_walk
from jssamc.components.noise import Needs, Noise
from jssamc.components.normal_moves import crank_nicolson, subspace_jumps
from jssamc.components.partitions import (
    Partition,
    by_energy,
    by_index,
    by_statistic,
    joint,
    reorder,
)
from jssamc.components.positions import Edit
from jssamc.components.smoothers import Smoother, nadaraya_watson
from jssamc.core.rule import Rule
from jssamc.core.sampler import Sampler
from jssamc.core.state import State
from jssamc.estimates.cautions import Caution
from jssamc.estimates.draws import Draws
from jssamc.estimates.errors import jackknife
from jssamc.estimates.result import Result
from jssamc.optimisation import Optimum, all_scales, favour_low_energy, optimise
from jssamc.pilot import propose_edges
from jssamc.runtime.loop import run
from jssamc.runtime.results import load, save
from jssamc.samplers import adaptive, custom, mcmc, msamc, samc, ssamc

__all__ = [
    "Approximation",
    "Caution",
    "Change",
    "Context",
    "Draws",
    "Edit",
    "Move",
    "Needs",
    "Noise",
    "Optimum",
    "Partition",
    "Proposal",
    "Result",
    "Rule",
    "Sampler",
    "Smoother",
    "State",
    "adaptive",
    "all_scales",
    "by_energy",
    "by_index",
    "by_statistic",
    "crank_nicolson",
    "custom",
    "estimate",
    "favour_low_energy",
    "init",
    "jackknife",
    "joint",
    "learned",
    "load",
    "local",
    "local_likelihood",
    "local_polynomial",
    "mcmc",
    "metropolis",
    "mix",
    "msamc",
    "nadaraya_watson",
    "optimise",
    "paper_gain",
    "per_chain",
    "per_walker",
    "power_bandwidth",
    "propose_edges",
    "random_walk",
    "reorder",
    "run",
    "run_chains",
    "samc",
    "save",
    "ssamc",
    "step",
    "stochastic_approximation",
    "subspace_jumps",
]
