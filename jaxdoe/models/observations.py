"""Runs that have been made and their responses: reading them, and their likelihood."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, PyTree

from jaxdoe.checks import UnknownNameError
from jaxdoe.models.model import Likelihood
from jaxdoe.numerics.tracing import compiled
from jaxdoe.space.layout import Columns

_LEAST_CAPACITY = 256


class Observations(NamedTuple):
    """Runs, and each one's outputs as a flat vector."""

    runs: Float[np.ndarray, "runs factors"]
    responses: Float[np.ndarray, "runs outputs"]

    def followed_by(self, later: "Observations") -> "Observations":
        """These and then some more."""
        return Observations(*(np.vstack(pair) for pair in zip(self, later, strict=True)))


def padded(rows: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "capacity columns"]:
    """The rows, repeated to fill a buffer whose size seldom changes, so that programs last."""
    capacity = _LEAST_CAPACITY
    while capacity < len(rows):
        capacity *= 4
    return np.resize(rows, (capacity, rows.shape[1]))


@compiled
def response_template(model: Likelihood, columns: Columns) -> PyTree:
    """The shapes of one run's outputs. They are floats, so that 0.5 is never read as a count."""
    x = columns.settings(jnp.zeros(len(columns.names)))
    drawn = jax.eval_shape(
        lambda theta: model.distribution(theta, x).sample(seed=jax.random.key(0)),
        model.prior.template(),
    )
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, jnp.result_type(float)), drawn)


def read_responses(
    given: Any, like: PyTree, runs: int, argument: str = "responses"
) -> Float[np.ndarray, "runs outputs"]:
    """A user's responses for some runs, as a row of numbers for each."""
    if isinstance(like, Mapping):
        if not isinstance(given, Mapping | pd.DataFrame):
            raise TypeError(f"`{argument}` must be a dict or a DataFrame with: {', '.join(like)}.")
        for name in like:
            if name not in given:
                raise UnknownNameError(
                    "column", name, given.keys(), f"`{argument}` lacks an output"
                )
        return np.hstack(
            [read_responses(given[n], like[n], runs, f"{argument}[{n!r}]") for n in like]
        )
    if not isinstance(like, jax.ShapeDtypeStruct):
        if not isinstance(given, list | tuple) or len(given) != len(like):
            raise TypeError(f"`{argument}` must be a list with each of the {len(like)} outputs.")
        parts = enumerate(zip(given, like, strict=True))
        return np.hstack([read_responses(*pair, runs, f"{argument}[{i}]") for i, pair in parts])
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise TypeError(f"`{argument}` must hold only numbers, in a regular array.") from None
    wanted = (runs, *like.shape)
    if values.squeeze().shape != tuple(size for size in wanted if size != 1):
        raise ValueError(
            f"`{argument}` has shape {values.shape}, but {runs} run{'s' * (runs > 1)} of this "
            f"model give {wanted}. Give one response for each run."
        )
    values = values.reshape(runs, -1)
    for run in np.flatnonzero(~np.isfinite(values).all(1))[:1]:
        raise ValueError(
            f"`{argument}` is missing or infinite for run {run + 1}. Correct it, or leave it out."
        )
    return values


def unpack_responses(responses: Float[np.ndarray, "runs outputs"], like: PyTree) -> PyTree:
    """The inverse of `read_responses`."""
    leaves, structure = jax.tree.flatten(like)
    pieces = np.split(responses.copy(), np.cumsum([math.prod(a.shape) for a in leaves])[:-1], 1)
    shaped = [p.reshape(len(p), *a.shape) for p, a in zip(pieces, leaves, strict=True)]
    return jax.tree.unflatten(structure, shaped)
