"""Scrambled quasi-random points."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, UInt32

# Dimensions past this gain little from even spacing, and are pseudo-random.
MOST_DIMENSIONS = 64


def sobol(key: PRNGKeyArray, count: int, dimension: int) -> Float[Array, "count dimension"]:
    """Sobol points in the open unit cube, each uniformly distributed.

    The scramble is Owen's nested one, with a hash for the digit permutations (Laine and Karras
    2011). Any leading run of the points is evenly spread too.
    """
    if dimension == 0:
        return jnp.zeros((count, 0))
    even = min(dimension, MOST_DIMENSIONS)
    seeds = jax.random.bits(key, (3, dimension), jnp.uint32)
    index = jnp.arange(count, dtype=jnp.uint32)[:, None]
    digits = jnp.zeros((count, even), jnp.uint32)
    for bit, direction in enumerate(_directions(even, max(count - 1, 1).bit_length())):
        digits ^= ((index >> bit) & 1) * direction
    if dimension > even:
        digits = jnp.hstack([digits, _mix(_mix(index + seeds[0, even:]) ^ seeds[1, even:])])
    # Digits are stored in reverse, so a product lets each one depend only on those before it.
    digits ^= digits * np.uint32(0x3D20ADEA)
    digits = (digits + seeds[0]) * (seeds[1] | 1)
    digits ^= digits * np.uint32(0x05526C56)
    digits ^= digits * np.uint32(0x53A22864)
    kept = min(32, jnp.finfo(jnp.result_type(float)).nmant)
    return ((_reverse(digits ^ seeds[2]) >> (32 - kept)).astype(float) + 0.5) / 2.0**kept


def normal_quantile(unit: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The standard normal quantile. It compiles and runs faster than `ndtri`."""
    return 2**0.5 * jax.lax.erf_inv(2 * unit - 1)


@functools.cache
def _directions(dimension: int, bits: int) -> UInt32[np.ndarray, "bits dimension"]:
    """Direction numbers with their digits reversed, read off SciPy's unscrambled sequence."""
    from scipy.stats import qmc  # slow to import, and linear models never need it

    engine = qmc.Sobol(dimension, scramble=False, bits=30)
    engine.random(1)
    points = []
    for bit in range(bits):
        # The sequence is in Gray code order, so its point 2^(bit + 1) - 1 is one direction.
        if bit:
            engine.fast_forward(2**bit - 1)
        points.append(engine.random(1)[0])
    return _reverse((np.array(points) * 2.0**32).astype(np.uint32))


def _reverse(word: Any) -> Any:
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF)):
        word = ((word >> shift) & np.uint32(mask)) | ((word & np.uint32(mask)) << shift)
    return (word >> 16) | (word << 16)


def _mix(word: UInt32[Array, "*shape"]) -> UInt32[Array, "*shape"]:
    for shift, odd in ((16, 0x7FEB352D), (15, 0x846CA68B)):
        word = (word ^ (word >> shift)) * np.uint32(odd)
    return word ^ (word >> 16)
