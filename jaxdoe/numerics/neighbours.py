"""Repeated rows, and the rows that lie near others, with static shapes and no sorting."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float32, Int

_MOST_UNROLLED = 32


def representatives(columns: Float32[Array, "numbers points"]) -> Int[Array, " points"]:
    """For each point, an equal one that comes no later.

    This is nearly always the first. Points whose hash collides twice stand for themselves.
    """
    count = columns.shape[1]
    bits, index = (2 * count).bit_length(), jnp.arange(count, dtype=jnp.int32)
    words = jax.lax.bitcast_convert_type(columns, jnp.uint32)
    found, waiting = index, jnp.ones(count, bool)
    for odd in np.random.default_rng(0).integers(0, 2**32, (2, len(columns), 1), np.uint32) | 1:
        mixed = (words ^ (words >> 15)) * odd
        slot = ((mixed ^ (mixed >> 13)) * odd).sum(0, dtype=jnp.uint32) >> (32 - bits)
        first = jnp.full(2**bits, count, jnp.int32).at[slot].min(jnp.where(waiting, index, count))
        same = waiting & (columns[:, first[slot]] == columns).all(0)
        found, waiting = jnp.where(same, first[slot], found), waiting & ~same
    return found


def within(
    centres: Float32[Array, "numbers centres"],
    points: Float32[Array, "numbers ..."],
    radius: Array,
) -> Bool[Array, "centres ..."]:
    """Whether each point's absolute differences from each centre total at most `radius`."""
    centres = jnp.expand_dims(centres, tuple(range(2, points.ndim + 1)))
    if len(points) > _MOST_UNROLLED:
        return jnp.abs(centres - points[:, None]).sum(0) <= radius
    return sum(jnp.abs(a - b) for a, b in zip(centres, points, strict=True)) <= radius
