"""The one-dimensional Gaussian process emulator (Overstall and Woods 2017, section 2.2)."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

Points = Float[Array, " points"]
Logs = Float[Array, " 2"]

# Bounds on the logs of the decay (rho) and the nugget (eta), for positions in [0, 1].
_LEAST = np.log([1e-2, 1e-6])
_MOST = np.log([2e3, 1e1])
_STARTS = np.log([[1.0, 0.01], [10.0, 0.01], [100.0, 0.01], [3.0, 0.5], [30.0, 0.5]])
_MOST_ITERATIONS = 25


class Emulator(eqx.Module):
    """The posterior mean of a Gaussian process with a squared exponential correlation."""

    positions: Points
    coefficients: Points
    mean: Float[Array, ""]
    decay: Float[Array, ""]  # rho
    nugget: Float[Array, ""]  # eta

    @classmethod
    def fit(cls, positions: Points, values: Points) -> "Emulator":
        """Fit by maximum likelihood to the finite values, at positions in [0, 1].

        Fisher scoring works on the parameters' logs, within bounds, from the best of a few starts.
        A step that does not raise the likelihood is halved.
        """
        used = jnp.isfinite(values)
        count = jnp.maximum(used.sum(), 1)
        mean = jnp.where(used, values, 0).sum() / count
        centred = jnp.where(used, values - mean, 0)
        spread = jnp.sqrt((centred**2).sum() / jnp.maximum(count - 1, 1))
        z = centred / jnp.where(spread > 0, spread, 1)
        squares = (positions[:, None] - positions) ** 2

        def attempt(state: PyTree) -> PyTree:
            logs, best, step, solved, iteration = state
            seeding = iteration < len(_STARTS)
            start = jnp.asarray(_STARTS, float)[jnp.minimum(iteration, len(_STARTS) - 1)]
            trial = jnp.where(seeding, start, jnp.clip(logs + step, _LEAST, _MOST))
            likelihood, new_step, new_solved = _score(trial, squares, z, used)
            halved = jnp.where(seeding, step, step / 2)
            kept = jax.tree.map(
                lambda new, old: jnp.where(likelihood > best, new, old),
                (trial, likelihood, new_step, new_solved),
                (logs, best, halved, solved),
            )
            return *kept, iteration + 1

        logs, _, _, solved, _ = jax.lax.while_loop(
            lambda s: (
                (s[4] < len(_STARTS)) | ((s[4] < _MOST_ITERATIONS) & (jnp.abs(s[2]).max() > 0.02))
            ),
            attempt,
            (jnp.zeros(2), jnp.array(-jnp.inf), jnp.zeros(2), jnp.zeros_like(z), jnp.array(0)),
        )
        return cls(positions, spread * solved, mean, *jnp.exp(logs))

    def __call__(self, positions: Float[Array, " new"]) -> Float[Array, " new"]:
        correlation = jnp.exp(-self.decay * (self.positions[:, None] - positions) ** 2)
        return self.mean + self.coefficients @ correlation


def _score(
    logs: Logs, squares: Float[Array, "points points"], z: Points, used: Bool[Array, " points"]
) -> tuple[Array, Logs, Points]:
    """The log-likelihood, the Fisher scoring step, and A^-1 z. Unused points stand apart."""
    decay, nugget = jnp.exp(logs)
    correlation = jnp.exp(-decay * squares) * (used[:, None] & used)
    root = jnp.linalg.cholesky(correlation + jnp.diag(jnp.where(used, nugget, 1)))
    inverse = jax.scipy.linalg.cho_solve((root, True), jnp.eye(len(z)))
    solved = inverse @ z
    changes = jnp.stack([-decay * squares * correlation, jnp.diag(nugget * used)])
    products = inverse @ changes
    slope = (changes @ solved @ solved - jnp.trace(products, axis1=1, axis2=2)) / 2
    # A parameter that presses on its bound stays there, and the other moves alone.
    free = ~(((logs <= _LEAST) & (slope < 0)) | ((logs >= _MOST) & (slope > 0)))
    curvature = jnp.einsum("aij,bji->ab", products, products) / 2 * (free[:, None] & free)
    (a, b), (_, d) = curvature + 1e-3 * jnp.eye(2)
    step = jnp.array([[d, -b], [-b, a]]) @ (slope * free) / (a * d - b * b)
    likelihood = -jnp.log(jnp.diag(root)).sum() - z @ solved / 2
    return likelihood, step / jnp.maximum(jnp.abs(step).max() / 2, 1), solved
