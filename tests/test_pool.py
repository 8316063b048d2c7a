import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest
from exact import KEY
from scipy import stats

import jssamc
from jssamc.problems import evidence, permutation, rare_event

pytestmark = pytest.mark.slow
BUDGET = 600


class Serial:
    """The least that a pool is. It notes the width of each batch."""

    def __init__(self):
        self.widths = []

    def map(self, fn, items):
        self.widths.append(len(items))
        return map(fn, items)


def margins(x):
    assert type(x) is np.ndarray and x.shape == (2,) and x.dtype == np.float64
    return x - [3.0, 3.5]


def event_on(pool, score=margins, **options):
    options |= {"size": 2, "max_evaluations": BUDGET, "pool": pool}
    return rare_event.probability(KEY, score, 0.0, **options)


@pytest.fixture(scope="module")
def alone():
    answer = event_on(pool := Serial())
    assert sum(pool.widths) == answer.num_evaluations <= BUDGET and min(pool.widths[1:]) >= 16
    assert abs(answer.p - stats.norm.sf([3, 3.5]).sum()) < 4.5 * answer.stderr
    return answer


def test_threads_give_the_same_answer(alone):
    with ThreadPoolExecutor(5) as pool:
        assert event_on(pool).p == alone.p


@pytest.mark.long
def test_processes_give_the_same_answer(alone):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert event_on(pool).p == alone.p
        with pytest.raises(ZeroDivisionError, match="In a worker"):
            event_on(pool, divided_by_zero)
        with pytest.raises(Exception, match="top level of a module"):
            event_on(pool, lambda x: x[0])


def divided_by_zero(x):
    return 1 / int(x[0] < 1)


@pytest.mark.long
def test_dask_gives_the_same_answer(alone):
    distributed = pytest.importorskip("distributed")
    cluster = {"processes": False, "n_workers": 2, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(**cluster, host="127.0.0.1", protocol="tcp://") as pool:
        assert event_on(pool).p == alone.p


def test_a_workers_exception_loses_no_evaluation(alone, tmp_path):
    lock, paid, broken = threading.Lock(), [], [True]

    def failing_once(x):
        with lock:
            if len(paid) == 100 and broken and broken.pop():
                raise OSError("the licence server is down")
            paid.append(x)
        return margins(x)

    with ThreadPoolExecutor(4) as pool:
        with pytest.raises(OSError, match="licence server"):
            event_on(pool, failing_once, checkpoint=tmp_path / "run.npz")
        assert event_on(pool, failing_once, checkpoint=tmp_path / "run.npz").p == alone.p
    # The first call, which finds the value's shape, and the spot checks are made again.
    assert len(paid) <= alone.num_evaluations + 1 + 8


@pytest.mark.long
def test_run_calls_a_traceable_function_in_the_pool():
    def log_normal(x):
        return -(x @ x) / 2

    sampler = jssamc.adaptive(log_normal, jssamc.by_energy([1.0, 2.0]), jssamc.random_walk(1.5))
    options = {"num_chains": 16, "max_evaluations": 8000}
    result = jssamc.run(KEY, sampler, jnp.zeros(2), pool=(pool := Serial()), **options)
    assert sum(pool.widths) == result.num_evaluations and min(pool.widths) >= 16
    assert abs(result.log_probs[-1] + 2) < 4.5 * result.log_probs_stderr[-1]


@pytest.mark.long
def test_evidence_sends_its_likelihood():
    def log_likelihood(x):
        return -(x @ x) / 2

    options = {"max_evaluations": 30_000, "pool": (pool := Serial())}
    found = evidence.from_transform(KEY, lambda unit: 4 * unit - 2, log_likelihood, 1, **options)
    exact = np.log((2 * np.pi) ** 0.5 * (1 - 2 * stats.norm.sf(2)) / 4)
    assert abs(found.log_z - exact) < 4.5 * found.stderr
    assert np.average(pool.widths, weights=pool.widths) > 12 and sum(pool.widths) <= 30_000


def test_bad_pools():
    with pytest.raises(TypeError, match="map method"):
        event_on(16)
    with pytest.raises(TypeError, match="no use for pool"):
        permutation.p_value(KEY, np.arange(30.0), np.arange(30.0) + 9, pool=Serial())
