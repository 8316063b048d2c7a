"""What stays the same in a call of `run`, however often it starts over."""

import math
from dataclasses import dataclass, replace
from typing import Any

import jax
from jax import Array

from jssamc.chains import DEFAULT_CHAINS, Engine, PerChain, begin, count_and_example, for_start
from jssamc.core.layout import Layout, one_position
from jssamc.core.sampler import AUTO, Sampler
from jssamc.core.state import State, num_chains_in
from jssamc.estimates.cost import Cost, cost_of
from jssamc.estimates.result import Result
from jssamc.planning import automatic
from jssamc.runtime.checkpoint import Place, Stored
from jssamc.runtime.driver import Driver
from jssamc.runtime.stopping import Goal
from jssamc.support import PyTree, is_traced, whole_number


@dataclass
class Job:
    sampler: Sampler
    start: PyTree
    num_chains: int | None
    params: PyTree
    recording: tuple[Any, Any, Any, Any]  # observe, observe_every, num_draws and trace
    platform: str
    plan: Any = None
    engine: Engine = None  # type: ignore[assignment]

    def plan_regions(self, key: Array, goal: Goal, earlier: Any) -> None:
        """A run that goes on keeps its `earlier` plan."""
        self.plan = earlier
        if earlier is None and isinstance(self.start, State):
            raise ValueError(
                "this sampler has no partition, and the start has no plan to take one from. Give "
                "the result of the earlier run, not its state, and the sampler that made it."
            )
        if earlier is None:
            if self.num_chains is None and isinstance(self.start, PerChain):
                self.num_chains = len(jax.tree.leaves(self.start.positions)[0])
            chains = DEFAULT_CHAINS if self.num_chains is None else self.num_chains
            self.num_chains = whole_number("num_chains", chains)
            size = min(goal.num_steps * self.num_chains, goal.max_evaluations)
            self.plan = automatic.plan_for(
                key, self.sampler, self.start, self.params, size, goal.max_evaluations
            )
            self.start = self.plan.starts(self.num_chains, automatic.STARTS_PER_CHAIN)
        self.sampler = automatic.planned(self.sampler, self.plan)

    def first_place(self, goal: Goal, stored: Stored | None) -> Place:
        goes_on, layout = isinstance(self.start, State), stored.layout if stored else None
        if stored is None:
            self.sampler = for_start(self.sampler, self.start, self.params)
        else:
            self.sampler = self.sampler.with_form(stored.form)
        if layout and self.sampler.walkers not in (AUTO, layout.walkers):
            layout = None
        spent = 0 if self.plan is None or goes_on else self.plan.num_evaluations
        cap = goal.num_steps
        if goal.max_evaluations < math.inf:
            count, example = count_and_example(self.start, self.num_chains)
            cost = cost_of(self.sampler, example, count, Layout(1, cap))
            cap = min(cap, max(cost.after(spent).steps_within(goal.max_evaluations), 1))
        plans = goal.plans(cap, not goes_on)
        place = self.fresh(plans if self.sampler.rule.may_start_over else plans[:1], spent, layout)
        require_values(place.state)
        if goal.tolerance is not None and num_chains_in(place.state) < 2:
            raise ValueError("tolerance needs error bars, and one chain gives none. Run 4 or more.")
        if self.cap(goal, place) < 1:
            least = self.cost(place).of(place.state.clock.block_steps)
            raise ValueError(
                f"max_evaluations is {goal.max_evaluations:,}, but one block takes the run to "
                f"{least:,}. Raise it, or run fewer chains."
            )
        return place

    def fresh(self, plans: tuple[int, ...], spent: int, layout: Layout | None = None) -> Place:
        first = self.sampler, self.start, self.num_chains, plans[0], self.params
        state = begin(*first, *self.recording, layout, self.platform)
        return Place(state, 0, plans, spent)

    def cost(self, place: Place) -> Cost:
        state = place.state
        count = self.num_chains or count_and_example(self.start, None)[0]
        return cost_of(self.sampler, one_position(state), count, Layout.of(state)).after(
            place.spent
        )

    def cap(self, goal: Goal, place: Place) -> int:
        return goal.cap(self.cost(place), place.state.clock.block_steps)

    def result(self, driver: Driver) -> Result:
        result = self.engine.result(self.sampler, driver.state(), self.params)
        return replace(result, plan=self.plan, _cost=self.cost(driver.place))


def require_values(tree: PyTree) -> None:
    if is_traced(tree):
        raise TypeError("run cannot be used under jit, vmap or grad. Use run_chains there.")
