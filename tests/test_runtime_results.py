"""Saving and loading results."""

import collections
import dataclasses
import json
import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from exact import make_key

import jssamc
from jssamc.runtime import archive, trees
from tests.data.long_run import HERE, STORED_STEPS, call, same_bits, small, square


class Pair(NamedTuple):
    left: Any
    right: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Labelled:
    value: Any
    label: str = dataclasses.field(metadata={"static": True})


@jax.tree_util.register_pytree_node_class
class Box:
    def __init__(self, value):
        self.value = value

    def tree_flatten(self):
        return (self.value,), None

    @classmethod
    def tree_unflatten(cls, _, children):
        return cls(*children)


@pytest.fixture(scope="module")
def result():
    return call()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result"


def through_a_file(path, result, position, **options):
    draws = dataclasses.replace(result.draws, position=position)
    jssamc.save(path, dataclasses.replace(result, draws=draws))
    return jssamc.load(path, **options).draws.position


def test_a_loaded_result_says_what_the_original_did(result, path):
    jssamc.save(path, result)
    loaded = jssamc.load(str(path))
    assert loaded.summary() == result.summary()
    for read in (
        lambda r: (r.log_probs, r.observed, r.observed_stderr, r.trace, r.best),
        lambda r: (r.expectation(square), r.expectation_stderr(square)),
    ):
        assert same_bits(read(loaded), read(result))
    with pytest.raises(ValueError, match="after loading"):
        loaded.draws.reweight({"scale": 2.1})


def test_a_loaded_result_goes_on_as_the_original_does(result, path):
    jssamc.save(path, result)
    went_on = [call(position=start) for start in (jssamc.load(path), result)]
    assert same_bits(*((r.chain_log_probs, r.visits, r.draws.position) for r in went_on))
    np.testing.assert_allclose(went_on[0].observed, 4, atol=6 * went_on[0].observed_stderr.max())


def test_any_pytree_comes_back(result, path):
    x = jnp.arange(3)
    tree = {
        "a": [Pair(x, (x.astype(jnp.bfloat16), None)), Labelled(x > 0, "text")],
        "b.0": collections.OrderedDict({2: 1j * x, 1: np.float64(0.1), (0, 1): float("inf")}),
        "b": [jnp.zeros((0, 2)), jnp.ones((), jnp.bfloat16)],
    }
    back = through_a_file(path, result, tree)
    assert jax.tree.structure(back) == jax.tree.structure(tree) and same_bits(back, tree)
    assert [jnp.result_type(x) for x in jax.tree.leaves(back)] == [
        jnp.result_type(x) for x in jax.tree.leaves(tree)
    ]
    assert through_a_file(path, result, make_key(3)) == make_key(3)


def test_classes_that_cannot_be_found_need_an_example(result, path):
    local = collections.namedtuple("Local", "u v")(jnp.ones(2), 3)
    assert through_a_file(path, result, local).v == 3
    assert type(through_a_file(path, result, local, like=local)) is type(local)
    with pytest.raises(ValueError, match=r"Box.*like="):
        through_a_file(path, result, Box(jnp.ones(2)))
    assert through_a_file(path, result, Box(5), like=[Box(0)]).value == 5


def test_a_file_cannot_name_code_to_run(path, capsys):
    for name in ("builtins:print", "this:d", "jssamc.__main__:main"):
        entry = {"class": name, "fields": {"end": "called"}, "tuple": False}
        archive.write(path, "result", {"tree": entry}, {})
        with pytest.raises(ValueError, match="cannot be rebuilt"):
            jssamc.load(path)
    assert capsys.readouterr() == ("", "")


@pytest.mark.skipif(jax.config.jax_enable_x64, reason="needs 32-bit JAX")
def test_float64_is_never_rounded_silently(path):
    entry = {"array": "x", "on_device": True}
    archive.write(path, "result", {"tree": entry}, {"x": np.zeros(2)})
    with pytest.raises(ValueError, match="jax_enable_x64"):
        jssamc.load(path)


def test_the_header_is_strict_json_that_names_no_module_and_the_mode_is_kept(result, path):
    path.touch(0o600)
    assert through_a_file(path, result, [float("inf")]) == [float("inf")]
    text = np.load(path)["header"].tobytes().decode()
    json.loads(text, parse_constant=pytest.fail)
    assert "jssamc:Result" in text and "jssamc." not in text
    assert path.stat().st_mode & 0o777 == 0o600


def test_no_two_of_the_engines_classes_share_a_stored_name():
    parts = (
        "jssamc.core",
        "jssamc.rules",
        "jssamc.estimates",
        "jssamc.moves",
        "jssamc.mixtures",
        "jssamc.partitions",
        "jssamc.smoothers",
        "jssamc.planning",
    )
    modules = [module for name, module in list(sys.modules.items()) if name.startswith(parts)]
    classes = {x for module in modules for x in vars(module).values() if trees._fields(x)}
    names = collections.Counter(x.__name__ for x in classes if x.__module__.startswith(parts))
    assert [name for name, count in names.items() if count > 1] == []


def test_a_failed_save_keeps_the_old_file(result, path):
    jssamc.save(path, result)
    before = path.read_bytes()
    with pytest.raises(TypeError, match="cannot save the object"):
        through_a_file(path, result, object())
    with pytest.raises(TypeError, match=r"\(path, result\)"):
        jssamc.save(result, path)
    assert path.read_bytes() == before


def test_a_checkpoint_opens_with_its_state():
    stored, result = (jssamc.load(HERE / f"v1/msamc.{x}.npz") for x in ("checkpoint", "result"))
    assert stored.num_steps == result.num_steps and stored.settings["the sampler"] == "msamc"
    positions = stored.arrays["state.chains.walkers.position"]
    np.testing.assert_array_equal(positions, result.state.chains.walkers.position)


@pytest.mark.skipif(jax.config.jax_enable_x64, reason="the file is float32")
def test_a_stored_version_1_result_still_loads_and_goes_on():
    stored = jssamc.load(HERE / "v1/msamc.result.npz")
    assert f"{STORED_STEPS:,} steps" in stored.summary()
    assert small(position=stored).num_steps == 2 * STORED_STEPS
