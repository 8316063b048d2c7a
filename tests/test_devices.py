"""The same run on one device, on four, and in two processes."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jssamc
from tests.data.long_run import is_right, same_bits, small


def launch(*arguments):
    command = [sys.executable, "-m", "tests.data.device_run", *map(str, arguments)]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(command, cwd=Path(__file__).parents[1], env=environment, **options)


def finish(*processes):
    try:
        for process in processes:
            output, _ = process.communicate(timeout=600)
            assert process.returncode == 0, output
    finally:
        for process in processes:
            process.kill()


@pytest.fixture(scope="module")
def four(tmp_path_factory):
    folder = tmp_path_factory.mktemp("four")
    finish(launch("four_devices", folder))
    return folder


@pytest.mark.slow
def test_six_chains_on_four_devices_agree_with_one_device(four):
    one, sharded = small(devices=1), jssamc.load(four / "result.npz")
    assert sharded.visits.shape == one.visits.shape
    assert len(np.unique(sharded.chain_log_probs[:, 0])) == 6  # no padding is left
    assert is_right(sharded)
    error = np.hypot(one.log_probs_stderr, sharded.log_probs_stderr)
    assert np.all(np.abs(one.log_probs - sharded.log_probs) < 5 * error)


@pytest.mark.slow
def test_a_checkpoint_from_four_devices_goes_on_with_one(four):
    longer = small(checkpoint=four / "four.npz", num_steps=15_000, devices=1)
    assert longer.num_steps == 15_000
    assert np.all(longer.visits >= jssamc.load(four / "result.npz").visits)


@pytest.mark.long
def test_two_processes_give_the_bits_of_one_with_as_many_devices(four, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    finish(*(launch("two_processes", tmp_path, number, port) for number in range(2)))
    alone = jssamc.load(four / "result.npz")
    assert all(same_bits(alone, jssamc.load(tmp_path / f"result{i}.npz")) for i in range(2))


@pytest.mark.long
def test_sharded_keys_and_params_and_a_mesh_that_the_caller_has_set(tmp_path):
    finish(launch("meshes", tmp_path))


@pytest.mark.parametrize(
    ("devices", "error", "message"),
    [
        (0, ValueError, "at least 1"),
        (4096, ValueError, "Ask for fewer"),
        ([], ValueError, "one or more"),
        ("gpu", TypeError, "list of JAX devices"),
    ],
)
def test_bad_devices(devices, error, message):
    with pytest.raises(error, match=message):
        small(devices=devices)


def test_a_device_listed_twice():
    with pytest.raises(ValueError, match="different devices"):
        small(devices=jax.devices()[:1] * 2)
