"""Starting designs."""

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxdoe.numerics.tracing import compiled
from jaxdoe.space.region import Design, Region

_MOST_FAILURES = 50


def latin_hypercubes(
    region: Region, key: PRNGKeyArray, count: int
) -> Float[np.ndarray, "count runs factors"]:
    """Random feasible Latin hypercube designs."""
    designs: list[Design] = []
    failures = attempts = 0
    while len(designs) < count:
        design, feasible = _attempt(region, key, np.array(attempts))
        attempts, failures = attempts + 1, 0 if feasible else failures + 1
        designs += [design] * bool(feasible)
        if failures == _MOST_FAILURES:
            if designs:
                break
            raise ValueError(
                f"`runs` is {region.runs}, and no way was found to fit that many into the region "
                "with its `min_gap` or without replicates. Use fewer runs, relax a constraint, or "
                "pass a feasible design as `init`."
            )
    return np.resize(np.array(designs), (count, *designs[0].shape))


@compiled
def _attempt(region: Region, key: PRNGKeyArray, attempt: Array) -> tuple[Design, Bool[Array, ""]]:
    design = region.sample(jax.random.fold_in(key, attempt))
    return design, region.feasible(design)
