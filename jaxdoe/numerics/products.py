"""Products of many small matrices, with the batch on the last axis."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_MOST_UNROLLED = 16


@jax.custom_vjp
def contract(a: Float[Array, "i k batch"], b: Float[Array, "j k batch"]) -> Array:
    """Many small products `a @ b.T`. Unrolled, with this derivative, a CPU vectorises them."""
    if a.shape[1] > _MOST_UNROLLED:
        return jnp.einsum("ikb,jkb->ijb", a, b, precision="highest")
    terms = [a[:, None, k] * b[:, k] for k in range(a.shape[1])]
    return sum(terms[1:], terms[0])


def _pull_back(saved: tuple[Array, Array], slope: Array) -> tuple[Array, Array]:
    a, b = (part.swapaxes(0, 1) for part in saved)
    return contract(slope, b), contract(slope.swapaxes(0, 1), a)


contract.defvjp(lambda a, b: (contract(a, b), (a, b)), _pull_back)
