"""Coordinates that undo a funnel: dynamic rescaling (Kleppe 2019), learned from the gradients.

In a normal hierarchy with a log scale t, the other numbers are normal given t, with a precision
P + exp(rate * t) Q. Their gradient is then linear in P and Q, so a regression finds both, however
shallow the draws. Standardising them given t is the non-centred form where the data are weak, and
the centred one where they are strong. The map is a bijection, so a poor fit costs only time.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jssamc.moves import metric

_RATES = 2.0, 1.0  # t is the log of an SD, or of a variance; or with the other sign, a precision
_POINTS_A_DIMENSION = 8  # the regression has two unknowns for each
_LEAST_MISFIT, _MOST_LEFT = 2.0, 0.5  # to look for a funnel; and the share that a map may leave
_NOISES = 1e-4, 0.02  # of a share of the precision: from rounding, and the most from a misfit
_LARGEST_EXPONENT = 60.0  # within float32


class Funnel(NamedTuple):
    """Along each of the `axes`, the precision is 1 - share + share * w, with w = exp(rate * t).

    The mean is (pulls[0] + pulls[1] * w) over that. t is a coordinate of both x and u. The methods
    take one point in JAX, or rows of them in NumPy.
    """

    centre: Any
    axes: Any  # columns, as `duals` are rows
    duals: Any
    rates: Any  # 0 but for t
    shares: Any
    pulls: Any

    def centred(self, u: Any) -> Any:
        """The position x."""
        mean, precision, _ = self._given(u)
        return self.centre + _times(self.axes, mean + u / precision**0.5)

    def uncentred(self, x: Any) -> Any:
        along = _times(self.duals, x - self.centre)
        mean, precision, _ = self._given(along)
        return (along - mean) * precision**0.5

    def pulled(self, u: Any, gradient: Any) -> tuple[Any, Any]:
        """The log Jacobian of `centred`; and with that, a `gradient` in x as one in u."""
        (mean, precision, w), xp = self._given(u), _namespace(u)
        along, root = _times(self.axes.T, gradient), precision**0.5
        growth = self.shares * w / precision  # of the log precision, by rate * t
        drift = self.pulls[1] * w / precision - growth * (mean + u / root / 2)
        slope = xp.sum(along * drift - growth / 2, -1, keepdims=True)
        return -xp.sum(xp.log(root), -1), along / root + self.rates * slope

    def _given(self, u: Any) -> tuple[Any, Any, Any]:
        xp = _namespace(u)
        exponent = xp.sum(self.rates * u, -1, keepdims=True)
        w = xp.exp(xp.clip(exponent, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        precision = 1 - self.shares + self.shares * w
        return (self.pulls[0] + self.pulls[1] * w) / precision, precision, w


def fit(points: np.ndarray, gradients: np.ndarray) -> Funnel | None:
    """From rows of each. None unless it brings the target much nearer to a normal."""
    (count, size), plain = points.shape, metric.fit(points, gradients)
    misfit = plain.misfit(points, gradients)
    if size < 2 or count < _POINTS_A_DIMENSION * size or not misfit > _LEAST_MISFIT:
        return None
    with np.errstate(all="ignore"):
        steepness = np.log(np.sum((gradients * plain.scales) ** 2, 1))
        trends = np.nan_to_num((steepness - steepness.mean()) @ points / points.std(0))
        scale, found, least = int(np.abs(trends).argmax()), None, _MOST_LEFT * misfit
        for rate in np.sign(trends[scale]) * np.array(_RATES):
            try:
                funnel = _regressed(points, gradients, scale, rate)
                u = funnel.uncentred(points)
                slopes = funnel.pulled(u, gradients)[1]
                left = metric.fit(u, slopes).misfit(u, slopes)
            except (np.linalg.LinAlgError, ValueError):  # the target is not of that form
                continue
            found, least = (funnel, left) if left < least else (found, least)
    return found


def _regressed(points: np.ndarray, gradients: np.ndarray, scale: int, rate: float) -> Funnel:
    centre, size = np.median(points, 0), points.shape[1]
    rest, unit = np.arange(size) != scale, np.delete(points.std(0), scale)
    w = np.exp(rate * (points[:, [scale]] - centre[scale]))
    lifted = np.column_stack([np.ones(len(w)), (points - centre)[:, rest] / unit])
    design, slopes = np.hstack([lifted, w * lifted]), gradients[:, rest] * unit
    terms = scipy.linalg.lstsq(design, slopes)[0]
    noise = np.clip(np.std(slopes - design @ terms) / np.median(np.abs(slopes)), *_NOISES)
    terms = terms.reshape(2, size, size - 1)
    steady, growing = -(terms[:, 1:] + terms[:, 1:].transpose(0, 2, 1)) / 2
    shares, inner = scipy.linalg.eigh(growing, steady + growing)
    # A share within the noise of 0 or 1 is that, so that the map holds at any depth.
    parts = np.stack([1 - shares, shares])
    shares = np.where(shares < noise, 0, np.where(shares > 1 - noise, 1, shares))
    pulls = terms[:, 0] @ inner * np.stack([1 - shares, shares]) / np.maximum(parts, noise)
    axes = np.eye(size)
    axes[np.ix_(rest, rest)] = unit[:, None] * inner
    shares, pulls = (np.insert(x, scale, 0, -1) for x in (shares, pulls))
    return Funnel(centre, axes, np.linalg.inv(axes), np.where(rest, 0, rate), shares, pulls)


def _namespace(x: Any) -> Any:
    return np if isinstance(x, np.ndarray) else jnp


def _times(matrix: Any, x: Any) -> Any:
    """In JAX as a sum, which vectorises over walkers and is not rounded on an accelerator."""
    return x @ matrix.T if isinstance(x, np.ndarray) else jnp.sum(matrix * x, -1)
