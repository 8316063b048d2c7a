import jax
import numpy as np
import pytest

from jssamc.target import Counter, host_function, reporting_to
from jssamc.target.batches import Batches

SEEN = []


def in_numpy(rows, factor):
    SEEN.extend(rows[:, 0])
    return factor * rows[:, 0]


def in_jax(row, factor):
    return {"value": factor * row["x"][0]}


def numbered(count):
    return np.arange(2.0 * count).reshape(count, 2)


@pytest.mark.parametrize("per_call", [1, 3])
def test_a_host_function_gets_each_row_once_and_a_batch_at_a_time(per_call):
    for count in (1, 7, 32, 117):
        SEEN.clear()
        fn, calls = host_function(in_numpy, vectorized=True), []
        with reporting_to(calls.append):
            values = Batches(fn, 3.0, Counter(), 32, per_call=per_call)(numbered(count))
        assert list(values) == list(6.0 * np.arange(count)) and list(values / 3) == SEEN
        assert sum(calls) == count and max(calls) <= 32


def test_a_jax_function_is_charged_whole_batches_and_compiled_once(caplog):
    batches = Batches(in_jax, 3.0, Counter(), 8, cost=3, per_call=2)
    batches({"x": numbered(1)})
    with jax.log_compiles():
        values = batches({"x": numbered(35)})["value"]
    assert "Compiling" not in caplog.text
    assert list(values) == list(6.0 * np.arange(35)) and batches.counter.total == 3 * (8 + 40)
