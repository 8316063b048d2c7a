"""JSSAMC_TEST_SEED reaches every key and every random number in the tests."""

import re
from pathlib import Path

import exact
import jax

OWN_STREAM = re.compile(
    r"random\.(key|PRNGKey|seed|Random)\(|np\.random\.\w+\(|(seed|random_state|rng)=\d+\)"
)


def test_no_test_makes_a_key_or_a_generator_of_its_own():
    found = [
        f"{path.name}:{number}"
        for path in Path(__file__).parent.glob("test_*.py")
        for number, line in enumerate(path.read_text().splitlines(), 1)
        if OWN_STREAM.search(line)
    ]
    assert not found, "use KEY, make_key or make_rng from exact.py"


def test_another_seed_gives_other_keys_and_data(monkeypatch):
    def draws():
        return [
            (float(jax.random.uniform(exact.make_key(n))), exact.make_rng(n).random())
            for n in range(3)
        ]

    before = draws()
    monkeypatch.setattr(exact, "SEED", exact.SEED + 1)
    assert not set(sum(before, ())) & set(sum(draws(), ()))
