"""The pure core, for your own `jit` and `vmap` and for writing a search or a utility.

    problem = core.prepare(utility, space, runs=12)  # outside jit
    with jax.enable_x64(True):
        design = core.solve(doe.Gradient(), problem, problem.region.sample(key), key)

The core works in the widest float in force. Information matrices need float64.
"""

from jaxdoe.run.prepare import prepare
from jaxdoe.search.protocol import Algorithm, Info, Problem, solve
from jaxdoe.space.region import Region
from jaxdoe.utilities.objective import Objective

__all__ = ["Algorithm", "Info", "Objective", "Problem", "Region", "prepare", "solve"]
