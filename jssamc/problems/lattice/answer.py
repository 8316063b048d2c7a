"""A density of states, and what follows from it."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jssamc.planning import Census

from .._shared import BLUE, ORANGE, Answer, finite_array, positive_number
from .coexistence import Transition, transition_of


class Thermodynamics(NamedTuple):
    """Each is per site, with k_B = 1, and has the shape of the temperature.

    Example:
        >>> curves = ising.exact(4).thermodynamics([0.1, 2.27])
        >>> print(curves.energy.round(1))
        [-2.  -1.6]
    """

    free_energy: np.ndarray
    energy: np.ndarray
    heat_capacity: np.ndarray
    free_energy_stderr: np.ndarray
    energy_stderr: np.ndarray
    heat_capacity_stderr: np.ndarray


class Histogram(NamedTuple):
    """The probability of each total energy, at one temperature."""

    energy: np.ndarray
    probs: np.ndarray
    stderr: np.ndarray


class Joint(NamedTuple):
    """ln g(E, M), with a row for each energy; -inf where no state was found."""

    magnetisation: np.ndarray
    log_g: np.ndarray
    stderr: np.ndarray


@dataclass(frozen=True, eq=False, repr=False)
class DensityOfStates(Answer):
    """`log_g[i]` is the log of the number of states with the total energy `energy[i]`.

    Example:
        >>> states = lattice.density_of_states(key, lattice.potts(3, 3))
        >>> print(states.energy[0], np.exp(states.log_g[0]).round())  # all sites alike, in 3 ways
        -18 3.0
        >>> curves = states.thermodynamics([0.5, 1.0, 2.0])
    """

    name: str
    sites: int
    energy: np.ndarray
    log_g: np.ndarray
    _left_out: np.ndarray  # log_g without each chain
    ground_states: np.ndarray | None = None
    joint: Joint | None = None

    @property
    def size(self) -> int:
        """The side, of a square lattice."""
        return math.isqrt(self.sites)

    @property
    def stderr(self) -> np.ndarray:
        """The standard error of `log_g`; infinite for a level that only one chain found."""
        return Census.stderr(self._left_out)

    def thermodynamics(self, temperature: Any) -> Thermodynamics:
        """The free energy, energy and heat capacity at one temperature, or an array of them."""
        temperatures = finite_array("temperature", np.ravel(temperature), 1)
        if temperatures.min() <= 0:
            raise ValueError(f"temperature must be above 0, but holds {temperatures.min():g}.")
        table = np.stack([self._moments(t) for t in temperatures], -1)
        table = table.reshape(*table.shape[:2], *np.shape(temperature))
        return Thermodynamics(*table[0], *Census.stderr(table[1:]))

    def histogram(self, temperature: float) -> Histogram:
        """The distribution of the total energy at one temperature."""
        probs, _ = self._canonical(positive_number("temperature", temperature))
        return Histogram(self.energy, probs[0], Census.stderr(probs[1:]))

    def transition(self) -> Transition | None:
        """Where the histogram has two peaks of equal weight; None if it never has two."""
        return transition_of(self.energy, self.log_g, self._left_out, self.sites)

    def _canonical(self, temperature: float) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities and the free energy: from all chains, then without each."""
        lowest = self.energy[0]
        log_weights = np.vstack([self.log_g, self._left_out]) - (self.energy - lowest) / temperature
        log_z = np.logaddexp.reduce(log_weights, 1)
        return np.exp(log_weights - log_z[:, None]), lowest - temperature * log_z

    def _moments(self, temperature: float) -> np.ndarray:
        probs, free_energy = self._canonical(temperature)
        mean = probs @ self.energy
        variance = np.sum(probs * (self.energy - mean[:, None]) ** 2, 1)
        return np.stack([free_energy, mean, variance / temperature / temperature], 1) / self.sites

    def _peak_temperature(self) -> float:
        """Where the heat capacity is greatest."""
        middle = max(np.ptp(self.energy), 1) / self.sites
        for span in (1000, 1.5, 1.02):
            temperatures = np.geomspace(middle / span, middle * span, 41)
            middle = temperatures[self.thermodynamics(temperatures).heat_capacity.argmax()]
        return float(middle)

    def summary(self) -> str:
        """The verdict, the error of ln g, and the thermodynamics around the peak heat capacity."""
        lines = [
            f"{len(self.energy)} energy levels; ln g is at most {self.log_g.max():.3f}, with an "
            f"RMS standard error of {np.sqrt(np.mean(self.stderr**2)):.2g}",
            f"The lowest energy is {self.energy[0]}, with ln g = {self.log_g[0]:.3f}",
            f"{'T':>8}{'free energy / N':>24}{'energy / N':>24}{'heat capacity / N':>24}",
        ]
        for temperature in self._peak_temperature() * np.array([0.5, 0.9, 1, 1.1, 1.3, 2]):
            row = self.thermodynamics(temperature)
            cells = (f"{row[i]:13.5f} +- {row[i + 3]:.5f}" for i in range(3))
            lines.append(f"{temperature:8.4f}" + "".join(cells))
        if found := self.transition():
            lines.append(
                f"Two peaks of equal weight at T = {found.temperature:.5f} +- "
                f"{found.temperature_stderr:.5f}, with a latent heat of {found.latent_heat:.4f} +- "
                f"{found.latent_heat_stderr:.4f} a site"
            )
        return self._report(self.name, lines)

    def plot(self) -> Any:
        """A matplotlib figure: ln g, its error, the heat capacity, and a histogram or g(E, M)."""
        found, peak = self.transition(), self._peak_temperature()
        shown = found.temperature if found else peak
        last = "ln g(E, M)" if self.joint else f"Energy histogram at T = {shown:.4g}"
        titles = "ln g", "Standard error of ln g", "Heat capacity per site", last
        figure, (states, errors, heat, other) = self._figure(*titles)
        energy = self.energy / self.sites
        for axes, values in ((states, self.log_g), (errors, self.stderr)):
            axes.plot(energy, values, ".", color=BLUE, markersize=3)
        if self.joint:
            table = np.ma.masked_invalid(self.joint.log_g.T)
            figure.colorbar(other.pcolormesh(energy, self.joint.magnetisation / self.sites, table))
            other.set_ylabel("magnetisation per site")
        else:
            other.plot(energy, self.histogram(shown).probs, ".", color=ORANGE, markersize=3)
        for axes in (states, errors, other):
            axes.set_xlabel("energy per site")
        temperatures = peak * (1 + 0.8 * np.sinh(np.linspace(-5, 5.4, 200)) / np.sinh(5))
        curves = self.thermodynamics(temperatures)
        middle, margin = curves.heat_capacity, 2 * curves.heat_capacity_stderr
        heat.plot(temperatures, middle, color=BLUE)
        heat.fill_between(temperatures, middle - margin, middle + margin, color=BLUE, alpha=0.25)
        heat.set_xlabel("temperature")
        return figure

    def __repr__(self) -> str:
        return f"DensityOfStates({self.name}, converged={self.converged})"
