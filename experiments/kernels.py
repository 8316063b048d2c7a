"""The kernels that a step launches on an H100, counted on a machine with no GPU.

    make kernels

It installs JAX's CUDA plug-in beside the environment, and fails if a count has grown or a program
no longer compiles. Nothing is run, so this says nothing of speed.
"""

import argparse
import os
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

os.environ["JAX_PLATFORMS"] = "cpu"  # or the plug-in would look for a device

import jax
import jax.numpy as jnp
from jax.experimental import topologies

import jssamc
from jssamc.problems import mixture

H100 = """platform_name: "CUDA" device_description_str: "NVIDIA H100"
dnn_version_info { major: 9 minor: 7 } runtime_version { major: 12 minor: 9 }
gpu_device_info {
  cuda_compute_capability { major: 9 } core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
  device_memory_size: 84929347584 memory_bandwidth: 3352320000000 l2_cache_size: 52428800
}"""  # noqa: E501
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all", "copy-done"}


class Case(NamedTuple):
    sampler: Callable[[], Any]
    most: float  # kernels a step, with jax 0.10


CASES = {
    "ssamc": Case(lambda: mixture.sampler("ssamc"), 5.35),
    "adaptive": Case(lambda: mixture.sampler("adaptive", walkers=16_384), 8.65),
}


class Part(NamedTuple):
    """The program, a loop's body or a branch."""

    kind: str  # "program", "loop" or "branch"
    turns: int | None  # of a loop, if that is known
    kernels: list[str]  # of one pass, without those of its parts
    parts: list["Part"]

    def descendants(self) -> Iterator["Part"]:
        for part in self.parts:
            yield part
            yield from part.descendants()

    def lines(self, depth: int = 0) -> Iterator[str]:
        title = f"{self.kind} of {self.turns}" if self.turns else self.kind
        copies = self.kernels.count("copy")
        yield f"{'  ' * depth}{title}: {len(self.kernels)} kernels, {copies} of them copies"
        for part in self.parts:
            yield from part.lines(depth + 1)


def compiled_for_h100(fn: Callable[..., Any], *args: Any) -> str:
    jax.devices()  # finds the plug-ins
    topology = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
    there = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = jax.tree.map(lambda x: x.update(sharding=there), jax.eval_shape(lambda: args))
    return str(jax.jit(fn).lower(*shapes).compile().as_text())


def parsed(text: str) -> Part:
    bodies: dict[str, list[tuple[str, str]]] = {}
    for line in text.splitlines():
        if head := re.match(r"(ENTRY )?%(\S+) \(.*\{$", line):
            body = bodies["entry" if head[1] else head[2]] = []
        elif op := re.search(r" = .*? ([a-z][a-z-]*)\(", line):
            body.append((op[1], line))

    def named(field: str, line: str) -> list[str]:
        found = re.findall(rf"(?:{field})=(\{{.*?\}}|%[\w.-]+)", line)
        return re.findall(r"%([\w.-]+)", " ".join(found))

    def part(kind: str, turns: int | None, name: str) -> Part:
        own = Part(kind, turns, [], [])
        for op, line in bodies[name]:
            if op == "call":
                inner = part(kind, turns, *named("to_apply", line))
                own.kernels.extend(inner.kernels)
                own.parts.extend(inner.parts)
            elif op == "while":
                count = re.search(r'known_trip_count":\{"n":"(\d+)', line)
                own.parts.append(part("loop", count and int(count[1]), *named("body", line)))
            elif op == "conditional":
                branches = named("branch_computations|true_computation|false_computation", line)
                own.parts.extend(part("branch", None, x) for x in branches)
            elif op not in _FREE:
                own.kernels.append(op)
        return own

    return part("program", None, "entry")


def block_of(program: Part) -> Part:
    """The loop over blocks, which is the first inside the loop over rounds."""
    rounds = next(x for x in program.parts if x.kind == "loop" and x.turns is None)
    return next(x for x in rounds.parts if x.kind == "loop")


def launches(part: Part, taken: int) -> int:
    """In one pass. A loop of unknown length is a branch, as for the warm-up or a store."""
    return len(part.kernels) + sum((x.turns or taken) * launches(x, taken) for x in part.parts)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--tree", action="store_true", help="show a block's loops and branches")
    options, grown = parser.parse_args(), []
    for name in options.names:
        sampler, most = CASES[name].sampler(), CASES[name].most

        def advanced(key: jax.Array, sampler: Any = sampler) -> Any:
            return jssamc.run_chains(
                key, sampler, jnp.zeros(2), num_steps=10**8, backend="gpu"
            ).state

        text = compiled_for_h100(advanced, jax.random.key(0))
        block = block_of(parsed(text))
        count, busiest = (launches(block, taken) / sampler.kappa for taken in (0, 1))
        print(f"{name}: {count:.2f} kernels a step; {busiest:.2f} if its block takes every branch")
        if options.tree:
            print(*block.lines(), sep="\n")
        grown += [name] * (count > most)
    if grown:
        raise SystemExit(f"More kernels than before: {', '.join(grown)}.")


if __name__ == "__main__":
    main()
