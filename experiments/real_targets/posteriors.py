"""Seven posteriors of posteriordb, the EPRV3 planets, the galaxies, and two made to deceive.

A posteriordb model is called as `model(load(data, name))`. The answers are in posteriors.json.
"""

import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.stats import norm
from numpyro import factor, sample
from numpyro.distributions import constraints
from scipy import special, stats


def load(data, name):
    raw = json.loads((data / "data" / "posteriors" / f"{name}.json").read_text())
    return {k: np.asarray(v) if isinstance(v, list) else v for k, v in raw.items()}


def flat(name, support=constraints.real, shape=()):
    return sample(name, dist.ImproperUniform(support, (), shape))


def schools(d):  # centred
    mu, tau = sample("mu", dist.Normal(0, 5)), sample("tau", dist.HalfCauchy(5))
    theta = sample("theta", dist.Normal(mu, tau).expand([8]))
    sample("y", dist.Normal(theta, d["sigma"]), obs=d["y"])


def arK(d):
    k, y = d["K"], d["y"]
    lags = np.stack([y[k - i : len(y) - i] for i in range(1, k + 1)], 1)
    alpha, beta = (
        sample("alpha", dist.Normal(0, 10)),
        sample("beta", dist.Normal(0, 10).expand([k])),
    )
    sample("y", dist.Normal(alpha + lags @ beta, sample("sigma", dist.HalfCauchy(2.5))), obs=y[k:])


def blr(d):
    mean = d["X"] @ sample("beta", dist.Normal(0, 10).expand([d["D"]]))
    sample("y", dist.Normal(mean, sample("sigma", dist.HalfNormal(10))), obs=d["y"])


def kilpis(d):
    alpha = sample("alpha", dist.Normal(d["pmualpha"], d["psalpha"]))
    beta = sample("beta", dist.Normal(d["pmubeta"], d["psbeta"]))
    sample("y", dist.Normal(alpha + beta * d["x"], flat("sigma", constraints.positive)), obs=d["y"])


def lotka(d):  # Runge-Kutta on the logs, four steps a year
    loc, scale = jnp.array([1, 0.05, 1, 0.05]), jnp.array([0.5, 0.05, 0.5, 0.05])
    th = sample("theta", dist.TruncatedNormal(loc, scale, low=0.0))
    z0 = sample("z_init", dist.LogNormal(np.log(10), 1).expand([2]))
    sigma = sample("sigma", dist.LogNormal(-1, 1).expand([2]))

    def rate(z):
        return jnp.stack([th[0] - th[1] * jnp.exp(z[1]), th[3] * jnp.exp(z[0]) - th[2]])

    def advance(z, _, h=0.25):
        a = rate(z)
        b = rate(z + h / 2 * a)
        c = rate(z + h / 2 * b)
        return z + h / 6 * (a + 2 * b + 2 * c + rate(z + h * c)), z

    path = jax.lax.scan(advance, jnp.log(z0), length=4 * d["N"] + 1)[1][::4]
    factor("y", norm.logpdf(np.log(np.vstack([d["y_init"], d["y"]])), path, sigma).sum())


def diamonds(d):  # through sufficient statistics, so that the 5,000 rows cost nothing
    x = np.column_stack([d["X"][:, 1:] - d["X"][:, 1:].mean(0), np.ones(d["N"])])
    best, (rss,), *_ = np.linalg.lstsq(x, d["Y"])
    b, level = sample("b", dist.Normal().expand([24])), sample("Intercept", dist.StudentT(3, 8, 10))
    sigma = sample("sigma", dist.FoldedDistribution(dist.StudentT(3, 0, 10)))
    off = np.linalg.qr(x, "r") @ (jnp.append(b, level) - best)
    factor("y", -d["N"] * jnp.log(sigma) - (rss + off @ off) / (2 * sigma**2))


def radon(d):  # county intercepts, non-centred; 88 numbers. Its truth is by quadrature.
    county = d["county_idx"] - 1
    n = np.bincount(county)
    mean = np.bincount(county, d["log_radon"]) / n
    within = ((d["log_radon"] - mean[county]) ** 2).sum()
    mu, tau = sample("mu_alpha", dist.Normal(0, 10)), sample("sigma_alpha", dist.HalfNormal())
    s = sample("sigma_y", dist.HalfNormal())
    alpha = mu + tau * sample("raw", dist.Normal().expand([85]))
    factor("y", -d["N"] * jnp.log(s) - (within + (n * (mean - alpha) ** 2).sum()) / (2 * s**2))


def eprv(data, dataset, planets, prior="broad", xp=jnp):
    """Prior transform, log likelihood and size. Order: jitter, offset, then P, K, e, omega, M."""
    folder = data / "data" / "planets"
    t, v, err = np.loadtxt(folder / f"rvs_{dataset}.txt").T
    lag = t[:, None] - t
    cov = 3 * np.exp(-(np.sin(np.pi * lag / 20) ** 2 / 0.25 + lag**2 / 2500) / 2) + np.diag(err**2)
    eigen, basis = np.linalg.eigh(cov)
    bounds = np.loadtxt(folder / f"bounds_{dataset}.txt", delimiter=",", usecols=(2, 3))
    low, high = (bounds[:planets] if prior == "narrow" else np.tile([1.25, 1e4], (planets, 1))).T

    def transform(u):
        p = u[2:].reshape(planets, 5)
        ecc = 0.2 * xp.sqrt(-2 * xp.log1p(-p[:, 2] * (1 - np.exp(-12.5))))
        orbit = [
            low * (high / low) ** p[:, 0],
            1000 ** p[:, 1] - 1,
            ecc,
            2 * np.pi * p[:, 3],
            2 * np.pi * p[:, 4],
        ]
        return xp.concatenate(
            [xp.stack([100 ** u[0] - 1, 2000 * u[1] - 1000]), xp.stack(orbit, 1).ravel()]
        )

    def log_likelihood(x):
        rest = v - x[1]
        for i in range(planets):
            period, amp, e, omega, phase = (x[2 + 5 * i + j] for j in range(5))
            rest = rest - amp * keplerian(2 * np.pi * (t - 300) / period + phase, e, omega, xp)
        var = eigen + x[0] ** 2
        return -xp.sum((rest @ basis) ** 2 / var + xp.log(2 * np.pi * var)) / 2

    return transform, log_likelihood, 2 + 5 * planets


def keplerian(mean, e, omega, xp=jnp):
    """cos(true anomaly + omega) + e cos(omega). Halley steps on E - M, with polynomial sines."""
    sm, cm = xp.sin(mean), xp.cos(mean)

    def rotate(d):  # sin and cos of mean + d, for |d| <= 1
        q = d * d
        s = d * (1 - q / 6 * (1 - q / 20 * (1 - q / 42 * (1 - q / 72))))
        c = 1 - q / 2 * (1 - q / 12 * (1 - q / 30 * (1 - q / 56 * (1 - q / 90))))
        return sm * c + cm * s, cm * c - sm * s

    d = e * sm / xp.sqrt(1 - 2 * e * cm + e * e + 1e-9)
    for _ in range(2):
        s, c = rotate(d)
        miss, slope = d - e * s, 1 - e * c
        d = d - miss / (slope - miss * e * s / (2 * slope))
    s, c = rotate(d)
    return ((c - e) * xp.cos(omega) - xp.sqrt(1 - e * e) * s * xp.sin(omega)) / (
        1 - e * c
    ) + e * xp.cos(omega)


GALAXIES = (
    np.array(
        [
            9172,
            9350,
            9483,
            9558,
            9775,
            10227,
            10406,
            16084,
            16170,
            18419,
            18552,
            18600,
            18927,
            19052,
            19070,
            19330,
            19343,
            19349,
            19440,
            19473,
            19529,
            19541,
            19547,
            19663,
            19846,
            19856,
            19863,
            19914,
            19918,
            19973,
            19989,
            20166,
            20175,
            20179,
            20196,
            20215,
            20221,
            20415,
            20629,
            20795,
            20821,
            20846,
            20875,
            20986,
            21137,
            21492,
            21701,
            21814,
            21921,
            21960,
            22185,
            22209,
            22242,
            22249,
            22314,
            22374,
            22495,
            22746,
            22747,
            22888,
            22914,
            23206,
            23241,
            23263,
            23484,
            23538,
            23542,
            23666,
            23706,
            23711,
            24129,
            24285,
            24289,
            24366,
            24717,
            24990,
            25633,
            26960,
            26995,
            32065,
            32789,
            34279,
        ]
    )
    / 1000
)


def galaxy(k, equal=False):
    """Chib's (1995) priors."""
    w = sample("w", dist.Dirichlet(jnp.ones(k)))
    mu = sample("mu", dist.Normal(20, 10).expand([k]))
    var = sample("var", dist.InverseGamma(3, 20).expand([1 if equal else k]))
    parts = dist.Normal(mu, jnp.sqrt(var) * jnp.ones(k))
    sample("y", dist.MixtureSameFamily(dist.Categorical(w), parts), obs=GALAXIES)


def alias(period=0.9895, signal=30.0, seed=1):
    """A sinusoid in 40 nightly velocities over ten years: transform, log likelihood and log Z."""
    rng = np.random.default_rng(seed)
    t = np.sort(rng.choice(3650, 40, replace=False)) * 0.99727 + rng.normal(0, 0.04, 40) - 1825
    y = signal * np.sin(2 * np.pi * t / period + 1) + rng.normal(0, 3, 40)

    def transform(u):  # a log-uniform period from 0.5 to 1,000 days, and two normal amplitudes
        return jnp.append(0.5 * 2000 ** u[0], 10 * jax.scipy.special.ndtri(u[1:]))

    def log_likelihood(x):
        angle = 2 * np.pi * t / x[0]
        return norm.logpdf(y, x[1] * jnp.sin(angle) + x[2] * jnp.cos(angle), 3).sum()

    f, step = np.linspace(1e-3, 2, 600_000, retstep=True)
    s, c = (fn(2 * np.pi * f[:, None] * t) / 3 for fn in (np.sin, np.cos))
    ss, cc, sc, sy, cy = (
        (s * s).sum(1) + 0.01,
        (c * c).sum(1) + 0.01,
        (s * c).sum(1),
        s @ y / 3,
        c @ y / 3,
    )
    det = ss * cc - sc**2
    mass = (
        (cc * sy**2 - 2 * sc * sy * cy + ss * cy**2) / det / 2
        - np.log(det * 1e4) / 2
        + np.log(step / f / np.log(2000))
    )
    return (
        transform,
        log_likelihood,
        special.logsumexp(mass) - (y @ y / 9 + 40 * np.log(18 * np.pi)) / 2,
    )


def labellings(k):
    """The k means of a normal mixture, with k! modes: log prior, log likelihood and log Z."""
    groups = 10 * (np.arange(k) - (k - 1) / 2)[:, None] + np.random.default_rng(0).normal(
        size=(k, 8)
    )
    y, each = groups.ravel(), stats.multivariate_normal(np.zeros(8), np.eye(8) + 900).logpdf(groups)

    def log_likelihood(mu):
        return jnp.sum(jax.nn.logsumexp(norm.logpdf(y, mu[:, None]), 0) - np.log(k))

    return (
        lambda mu: -mu @ mu / 1800,
        log_likelihood,
        special.gammaln(k + 1) + each.sum() - y.size * np.log(k),
    )
