"""Rare events with known probabilities.

CHALLENGE[name] = (g, inputs, p) are problems of TNO's black-box reliability challenge. Failure is
g(x, xp) < 0, with the inputs on the FIRST axis of x, and xp either numpy or jax.numpy. Each p was
worked out again, by quadrature or in closed form.

SYSTEMS[name] = (size, score, p): the event is score(u) >= 0, for a row of standard normal numbers.
"""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from scipy import stats

N, R2 = stats.norm, 2**0.5
U2 = [N()] * 2


def lognormal(mean, sd):
    v = np.log1p((sd / mean) ** 2)
    return stats.lognorm(v**0.5, scale=mean * np.exp(-v / 2))


def gumbel(mean, sd):
    scale = sd * 6**0.5 / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def least(xp, *terms):
    return reduce(xp.minimum, terms)


def rp38_factor(x):
    _, b, c, d, e, f, h = x
    top = d**2 - 4 * e * f * h**2 + d * (f + 4 * e + 2 * f * h)
    return b**3 / (2 * c**3) * top / (d * e * (d + f + 2 * f * h))


def rp55(x, xp):
    d = xp.abs(x[0] - x[1])
    return xp.minimum(0.2 + 0.6 * d**4 - d / R2, 5 / R2 - 2.2 - d)


def rp60(x, xp):
    a, b, c, d, load = x
    inner = xp.maximum(least(xp, b, c, d) - load / 2, xp.maximum(d, xp.minimum(b, c)) - load)
    return xp.minimum(a - load, inner)


def four_branch(x, xp):
    s, d = xp.abs(x[0] + x[1]), xp.abs(x[0] - x[1])
    return xp.minimum(3 + 0.1 * d**2 - s / R2, 7 / R2 - d)


CHALLENGE = {
    "RP8": (
        lambda x, xp: x[0] + 2 * x[1] + 2 * x[2] + x[3] - 5 * x[4] - 5 * x[5],
        [lognormal(120, 12)] * 4 + [lognormal(50, 10), lognormal(40, 8)],
        0.00079016,
    ),
    "RP22": (lambda x, xp: 2.5 - (x[0] + x[1]) / R2 + 0.1 * (x[0] - x[1]) ** 2, U2, 0.00421),
    "RP25": (
        lambda x, xp: xp.maximum(x[0] ** 2 - 8 * x[1] + 16, 32 - 16 * x[0] + x[1]),
        U2,
        4.1518e-05,
    ),
    "RP31": (lambda x, xp: 2 - x[1] + 256 * x[0] ** 4, U2, 0.0032308),
    "RP38": (
        lambda x, xp: 155900 - x[0] * rp38_factor(x),
        [N(m, m / 10) for m in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036)],
        0.0080478,
    ),
    "RP54": (lambda x, xp: x.sum(0) - 8.951, [stats.expon()] * 20, 0.0009906),
    "RP55": (rp55, [stats.uniform(-1, 2)] * 2, 0.56012),
    "RP60": (
        rp60,
        [lognormal(m, m / 10) for m in (2200, 2100, 2300, 2000)] + [lognormal(1200, 480)],
        0.04484,
    ),
    "RP63": (lambda x, xp: 0.1 * (x[1:] ** 2).sum(0) - 4.5 - x[0], [N()] * 100, 0.00037694),
    "RP77": (
        lambda x, xp: xp.where(x[2] <= 5, x[0] - x[1] - x[2], x[2] - x[1]),
        [N(10, 0.5), N(), N(4)],
        2.6908e-07,
    ),
    "RP110": (
        lambda x, xp: xp.minimum(
            xp.where(x[0] <= 3.5, 0.85 - 0.1 * x[0], 4 - x[0]),
            xp.where(x[1] <= 2, 2.3 - x[1], 0.5 - 0.1 * x[1]),
        ),
        U2,
        3.1958e-05,
    ),
    "four_branch": (four_branch, U2, 0.0022239),
}


def either(*p):
    return -np.expm1(np.log1p(-np.array(p)).sum())


def redundant(unit):
    """One member fails, or all of six others do. `unit` scales the first margin alone."""
    return (
        10,
        lambda u: jnp.maximum(unit * (u[0] - 5.2), u[1:7].min() - 1.2),
        either(N.sf(5.2), N.sf(1.2) ** 6),
    )


def resonance(u):
    """A machine's base yields, or its frequency comes within 0.1 Hz of the drive."""
    return jnp.maximum((200 + 20 * u[0]) / 300 - 1, 0.1 - abs(10 + 3 * u[1]))


SYSTEMS = {
    "redundant": redundant(1.0),
    "redundant, 0.2": redundant(0.2),
    "redundant, 0.05": redundant(0.05),
    "resonance": (2, resonance, either(N.sf(5), N.cdf(-9.9 / 3) - N.cdf(-10.1 / 3))),
    "hidden way": (
        50,
        lambda u: jnp.maximum(u[1:] @ u[1:] - stats.chi2.isf(1e-8, 49), 100 * (u[0] - 4.5)),
        either(1e-8, N.sf(4.5)),
    ),
    "any of 200": (200, lambda u: u.max() - 5.5, either(*[N.sf(5.5)] * 200)),
    "count": (60, lambda u: jnp.sum(u > 0.8) - 32.0, stats.binom.sf(31, 60, N.sf(0.8))),
}
