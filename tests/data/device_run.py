"""The shared run on several devices or processes, which must be set up before JAX starts."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jssamc
from tests.data.long_run import same_bits, small


def four_devices(folder):
    jax.config.update("jax_num_cpu_devices", 4)
    whole = small(checkpoint=folder / "four.npz")
    jssamc.save(folder / "result.npz", whole)
    compiles = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: compiles.append(name)
    )
    assert not same_bits(whole, small(key=jax.random.key(1), params={"scale": 3.0}, devices=4))
    assert not [name for name in compiles if "compile" in name and "trace" not in name]


def meshes(_):
    jax.config.update("jax_num_cpu_devices", 2)
    sampler = jssamc.mcmc(
        lambda x, centres: -jnp.sum((x - centres.mean()) ** 2),
        jssamc.by_energy([1.0, 2.0]),
        jssamc.random_walk(1.0),
    )

    def probs(key, params, runner=jssamc.run_chains):
        return runner(key, sampler, jnp.zeros(2), num_chains=4, num_steps=2000, params=params).probs

    keys, params = jax.random.split(jax.random.key(0), 2), jnp.arange(4.0)
    right = probs(keys[0], params)
    for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
        mesh = jax.make_mesh((2,), ("d",), axis_types=(kind,))
        split = jax.device_put((keys, params), jax.NamedSharding(mesh, jax.P("d")))
        stacked = jax.jit(jax.vmap(probs, (0, None)))(split[0], params)
        found, key = [np.asarray(stacked)[0]], keys[0]
        with jax.set_mesh(mesh):
            found.append(probs(key, split[1], jssamc.run))
        np.testing.assert_allclose(np.array(found), [right] * 2, atol=0.02)


def two_processes(folder, number, port):
    jax.config.update("jax_num_cpu_devices", 2)
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(number),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=120,
    )
    with pytest.raises(ValueError, match="processes disagree"):
        small(key=jax.random.key(int(number)))
    whole = small(checkpoint=folder / "shared.npz")
    jssamc.save(folder / f"result{number}.npz", whole)
    longer = small(checkpoint=folder / "shared.npz", num_steps=15_000)
    assert same_bits(longer, small(position=whole, num_steps=5_000))
    with pytest.warns(RuntimeWarning, match="before its tolerance"):
        assert same_bits(whole.state, small(tolerance=1e-6).state)


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
