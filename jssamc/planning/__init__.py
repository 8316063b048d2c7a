"""Planners: they explore a target on the host, and leave a `Plan` for a run.

A plan only shapes a run. Estimates and error bars come from that run's independent chains.

- `plan` holds a run's inputs. `climb`, `cool` and `temper` return one.
- `smc` is the one sequential Monte Carlo loop. It carries `particles` along one of the `paths`:
  adaptive tempering, or multilevel splitting. `levels` turns the splitting's stages into edges.
- `climbing` and `cooling` are planners on that loop. `automatic` uses both, for a sampler that was
  given no edges, after an `ascent` from the start. With no length, it tries a `posterior` plan of
  tuned Hamiltonian `trajectories`.
- `search` finds the `modes` of a `density` over real numbers. `multistart` runs its rounds of local
  `descent` from `starts`, and `catalogue` keeps what they find.
- `tempering` plans an evidence, as a `ladder`. Its parts are `prior`, `mixture_kernel`, `coverage`
  and `normal_ladder`.
- `multicanonical` learns weights for very many regions, from the counts of `broad_histogram`.

A new problem's planner goes beside the problem, in `problems/NAME/plan.py`; `rare_event` has one.
It makes `Particles`, runs `smc` along a path, places edges with `Survival`, and returns a `Plan` or
a subclass. It must be a function of its key and arguments alone, and add every evaluation of the
user's functions to one `target.Counter`, through which a solve keeps its clock and its budget.
"""

from jssamc.moves.tilted import tilted
from jssamc.planning.broad_histogram import Census, Neighbours
from jssamc.planning.climbing import climb
from jssamc.planning.cooling import cool
from jssamc.planning.descent import descend
from jssamc.planning.ladder import Ladder
from jssamc.planning.modes import Modes, ModeWeights
from jssamc.planning.multicanonical import Flattening
from jssamc.planning.plan import Plan
from jssamc.planning.search import find_modes
from jssamc.planning.tempering import temper

__all__ = [
    "Census",
    "Flattening",
    "Ladder",
    "ModeWeights",
    "Modes",
    "Neighbours",
    "Plan",
    "climb",
    "cool",
    "descend",
    "find_modes",
    "temper",
    "tilted",
]
