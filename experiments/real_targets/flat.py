"""Flat-histogram jobs as a user writes them, with public names only.

Each returns the arguments of `adaptive`, a start, and the exact log probabilities up to a constant.
"""

import json
import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jssamc


def truths(data):
    return json.loads((data / "flat_histograms.json").read_text())


def gas(top=100, mean=400.0):
    """An ideal gas, from the empty box. Nothing is slow but the walk in N."""

    def logdensity(n):
        return n * np.log(mean) - jax.lax.lgamma(n + 1.0)

    def insert_or_delete(noise, n):
        return jnp.clip(n + (noise.uniform[0] < 0.3) - (noise.uniform[0] > 0.7), 0, top), 0.0

    parts = (
        logdensity,
        jssamc.by_index(lambda n: n, top + 1),
        jssamc.metropolis(insert_or_delete, uniforms=1),
    )
    return parts, jnp.array(0), stats.poisson(mean).logpmf(np.arange(top + 1))


def fluid(data, top=370, heat=1.5):
    """Grand-canonical Lennard-Jones, from an empty box of 8; cut at 3, with a tail correction."""
    table = truths(data)["lennard_jones"][str(heat)]
    slots, tail = jnp.arange(top), 8 / 3 * np.pi * (3.0**-9 / 3 - 3.0**-3) / 512

    def energy(point, i, x, n):  # of a particle at `point`, with the first n but number i
        d = x - point
        r2 = jnp.sum((d - 8 * jnp.round(d / 8)) ** 2, -1)
        s = jnp.maximum(r2, 0.01) ** -3
        return jnp.sum(jnp.where((slots < n) & (slots != i) & (r2 < 9), 4 * s * (s - 1), 0))

    def ideal(n):
        return n * (table["ln_z"] + np.log(512)) - jax.lax.lgamma(n + 1.0) - tail * n**2 / heat

    def logdensity(state):
        x, n = state["x"], state["n"]
        each = jax.vmap(energy, (0, 0, None, None))(x, slots, x, n)
        return ideal(n) - jnp.sum(jnp.where(slots < n, each, 0)) / (2 * heat)

    def trial(noise, state):
        x, n, u = state["x"], state["n"], noise.uniform
        insert, delete = u[0] < 0.3, u[0] >= 0.7
        i = jnp.minimum(jnp.where(insert, n, (u[1] * n).astype(int)), top - 1)
        new = jnp.where(insert, 8 * u[2:], (x[i] + 0.8 * (u[2:] - 0.5)) % 8)
        rise = jnp.where(delete, 0, energy(new, i, x, n)) - jnp.where(
            insert, 0, energy(x[i], i, x, n)
        )
        allowed = jnp.where(insert, n < top, n > 0)
        more = jnp.where(allowed, insert.astype(int) - delete, 0)
        patch = {"x": jssamc.Edit(i, jnp.where(delete, x[n - 1], new)), "n": n + more}
        return jssamc.Change(
            patch, jnp.where(allowed, ideal(n + more) - ideal(n) - rise / heat, -jnp.inf), more
        )

    parts = (
        logdensity,
        jssamc.by_index(lambda state: state["n"], top + 1),
        jssamc.local(trial, uniforms=5),
    )
    return parts, {"x": jnp.zeros((top, 3)), "n": jnp.array(0)}, np.array(table["ln_pi"][: top + 1])


def magic():
    """5 x 5 squares by how far their sums are off. Only the first region's P is known."""

    def faults(p):
        a = p.reshape(5, 5)
        sums = jnp.concatenate([a.sum(0), a.sum(1), jnp.stack([jnp.trace(a), jnp.trace(a[::-1])])])
        return jnp.minimum(jnp.sum(abs(sums - 60)), 120)

    def swap(noise, p):
        i, j = (noise.uniform * 25).astype(int)
        return p.at[i].set(p[j]).at[j].set(p[i]), 0.0

    parts = lambda p: 0.0, jssamc.by_index(faults, 121), jssamc.metropolis(swap, uniforms=2)
    return parts, jnp.arange(25), np.array([math.log(8 * 275_305_224) - math.lgamma(26)])


def protein(data, sequence="HPHPPHHPHPPHPHHPPHPH"):
    """A chain on the square lattice, by its contacts. The regions beyond the truth's are empty."""
    n, h = len(sequence), np.array([c == "H" for c in sequence])
    pairs, bonds = np.triu(np.outer(h, h), 2), jnp.arange(n - 1)

    def gaps(d):
        sites = jnp.append(0, jnp.cumsum(jnp.array([1, 128, -1, -128])[d]))
        return abs(sites[:, None] - sites)

    def logdensity(d):
        return jnp.where(jnp.sum(gaps(d) == 0) > n, -jnp.inf, 0.0)

    def contacts(d):
        return jnp.sum(((gaps(d) == 1) | (gaps(d) == 128)) & pairs)

    def turn(noise, d):  # rotate, mirror or reverse a few bonds, or the whole tail
        i, k, r, flip, back = (noise.uniform * jnp.array([n - 1, 6, 4, 2, 2])).astype(int)
        j = jnp.minimum(jnp.where(k < 4, i + k, n), n - 2)
        new = (r + (1 - 2 * flip) * jnp.where(back, d[i + j - bonds], d)) % 4
        return jnp.where((bonds >= i) & (bonds <= j), new, d), 0.0

    parts = logdensity, jssamc.by_index(contacts, h.sum() + 3), jssamc.metropolis(turn, uniforms=5)
    return parts, jnp.zeros(n - 1, int), np.log(truths(data)["protein"][sequence])


def surface(heat=1.0):
    """The free energy along x on the Mueller-Brown surface, with the default move."""
    depths, edges = np.array([-200.0, -100, -170, 15]) / heat, np.linspace(-1.2, 0.9, 43)
    a, b, c = np.array([[-1, -1, -6.5, 0.7], [0, 0, 11, 0.6], [-10, -10, -6.5, 0.7]])

    def height(x, y, xp):
        dx, dy = (
            x[..., None] - np.array([1, 0, -0.5, -1]),
            y[..., None] - np.array([0, 0.5, 1.5, 1]),
        )
        return -xp.sum(depths * xp.exp(a * dx**2 + b * dx * dy + c * dy**2), -1)

    xs = -2.5 + (np.arange(1600) + 0.5) * 0.0025
    rows = special.logsumexp(
        height(*np.meshgrid(xs, np.linspace(-1.5, 3, 600), indexing="ij"), np), 1
    )
    truth = [special.logsumexp(rows[np.searchsorted(edges, xs) == i]) for i in range(44)]
    parts = lambda r: height(*r, jnp), jssamc.by_statistic(lambda r: r[0], edges)
    return parts, jnp.array([0.62, 0.03]), np.array(truth)


def dihedrals(bins=24, fine=20):
    """An alkane-like chain at 300 K, over two of its four angles, with the default move."""

    def torsion(a, xp):
        return xp.polyval(np.array([-31.5, 26.24, -3.06, -13.12, 12.16, 9.28]), xp.cos(a)) / 2.494

    def clash(a, b, xp):
        return 4 * (xp.sin(a) - xp.sin(b)) ** 2 * (1 - xp.cos(a)) * (1 - xp.cos(b)) / 3 / 2.494

    def logdensity(a):
        return -torsion(a, jnp).sum() - clash(a[1:], a[:-1], jnp).sum()

    grid = (np.arange(bins * fine) + 0.5) * 2 * np.pi / (bins * fine) - np.pi
    link = np.exp(-clash(grid[:, None], grid, np) - torsion(grid, np))
    table = (
        (np.exp(-torsion(grid, np))[:, None] * link * (link @ link.sum(1)))
        .reshape(bins, fine, bins, fine)
        .sum((1, 3))
    )
    edges = jnp.linspace(-np.pi, np.pi, bins + 1)[1:-1]
    cells = [
        jssamc.by_statistic(lambda a, i=i: (a[i] + np.pi) % (2 * np.pi) - np.pi, edges)
        for i in (0, 1)
    ]
    return (logdensity, jssamc.joint(*cells)), jnp.zeros(4), np.log(table).ravel()
