"""Questions about a function that tracing answers without running it."""

from collections.abc import Callable

import jax
from jaxtyping import PyTree


def dependence(function: Callable[[PyTree], PyTree], argument: PyTree) -> list[frozenset[int]]:
    """For each leaf of the result, the leaves of `argument` that it may depend on."""
    jaxpr = jax.make_jaxpr(function)(argument).jaxpr
    sources = {id(variable): frozenset([i]) for i, variable in enumerate(jaxpr.invars)}
    for equation in jaxpr.eqns:
        reached = frozenset().union(*(sources.get(id(v), ()) for v in equation.invars))
        sources.update((id(variable), reached) for variable in equation.outvars)
    return [sources.get(id(variable), frozenset()) for variable in jaxpr.outvars]
