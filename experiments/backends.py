"""The back ends against plain JAX, in answers and in time: python -m experiments.backends"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import jssamc
from experiments import densities, timing

CHAINS, SCALE = 16, 0.003


def agreement(count: int) -> None:
    print("| back end | densities | took that path | chains on the reference's path |")
    print("| --- | --- | --- | --- |")
    rows: dict[str, list[tuple[bool, float]]] = {"cpu": [], "gpu": []}
    for seed in range(count):
        logdensity_fn, start = densities.generated(seed)
        sampler = densities.sampler_for(logdensity_fn, adaptive=seed % 6 == 5)
        reference = densities.whole_run(sampler, start, "reference")
        for name, row in rows.items():
            result = densities.whole_run(sampler, start, name)
            row.append((result.backend == name, densities.same_paths(result, reference)))
    for name, row in rows.items():
        taken, shares = np.array(row).T
        print(
            f"| {name} | {count} | {taken.sum():.0f} | "
            f"{shares.mean():.1%}; least {shares.min():.0%} |"
        )


def with_data(rows: int, columns: int) -> tuple[Callable[[Array], Array], Array]:
    """A linear regression; or with no columns, a normal likelihood."""
    rng = np.random.default_rng(0)
    x, y = (jnp.asarray(rng.normal(size=shape), float) for shape in ((rows, columns), rows))
    if columns:
        return lambda b: -jnp.sum((y - x @ b) ** 2) / 2, jnp.zeros(columns)
    return lambda p: jax.scipy.stats.norm.logpdf(y, p[0], jnp.exp(p[1])).sum(), jnp.zeros(2)


def plain_run(logdensity_fn: Any, start: Array, steps: int, key: Array) -> Array:
    """What a user would write: `vmap` of a `scan`."""

    def step(carry: Any, key: Array) -> tuple[Any, None]:
        (x, height), (first, second) = carry, jax.random.split(key)
        y = x + SCALE * jax.random.normal(first, x.shape)
        reached = logdensity_fn(y)
        accept = jnp.log(jax.random.uniform(second)) < reached - height
        return (jnp.where(accept, y, x), jnp.where(accept, reached, height)), None

    def chain(key: Array) -> Array:
        return lax.scan(step, (start, logdensity_fn(start)), jax.random.split(key, steps))[0][0]

    return jax.vmap(chain)(jax.random.split(key, CHAINS))


def data_heavy(sizes: list[str]) -> None:
    print(
        "| rows x columns | back end | time over a plain `vmap` and `scan` |\n| --- | --- | --- |"
    )
    key = jax.random.key(0)
    for size in sizes:
        rows, columns = map(int, size.split("x"))
        logdensity_fn, start = with_data(rows, columns)
        steps = 20 * max(int(1e8 / (rows * (8 + columns / 4))) // 20, 25)
        sampler = jssamc.mcmc(logdensity_fn, jssamc.by_energy([0.0]), jssamc.random_walk(SCALE))
        ours = partial(jssamc.run_chains, key, sampler, start, num_chains=CHAINS, num_steps=steps)
        plain = partial(jax.jit(partial(plain_run, logdensity_fn, start, steps)), key)
        backend, _ = ours().backend, jax.block_until_ready(plain())
        seconds = timing.alternated(
            {"ours": partial(_seconds, ours), "plain": partial(_seconds, plain)}, 3
        )
        print(f"| {size} | {backend} | {timing.ratio(*seconds.values())} |", flush=True)


def _seconds(fn: Callable[[], Any]) -> float:
    return timing.cpu_seconds(fn)[0]


def main() -> None:
    timing.pin_to_one_core()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--densities", type=int, default=12, help="how many to generate")
    sizes = ["10000x32", "10000x33", "10000x0", "100000x0", "100000x4"]
    parser.add_argument("--sizes", nargs="*", default=sizes, help="of the data, as ROWSxCOLUMNS")
    args = parser.parse_args()
    if args.densities:
        agreement(args.densities)
    if args.sizes:
        data_heavy(args.sizes)


if __name__ == "__main__":
    main()
