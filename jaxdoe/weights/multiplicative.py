"""The multiplicative algorithm with overrelaxation: Algorithm I of Yu (2010)."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxdoe.checks import check_number
from jaxdoe.numerics.blocks import map_blocks, sum_blocks
from jaxdoe.numerics.tracing import compiled
from jaxdoe.weights.expansion import Expansion, total
from jaxdoe.weights.method import Method, Solution, Task
from jaxdoe.weights.problem import Weighted, WeightProblem

Vector = Float[Array, " points"]

_LAP = 1024  # the most iterations between two chances to interrupt
_MOST_STORED = 2**22


class Multiplicative(Method):
    """Scale every weight by its point's sensitivity (Yu 2010, Algorithm I).

    It starts from equal weights and never lowers the criterion, but it is slow to share weight
    between neighbouring points. For criteria other than D-optimality of all the parameters, the
    square root of the sensitivity takes its place, which keeps every step an improvement.

    Args:
        a: The overrelaxation of equation 5, from 0 (none) to 1 (up to twice as fast).
    """

    a: float = eqx.field(static=True)
    most_iterations: ClassVar[int] = 100_000

    def __init__(self, a: float = 1.0) -> None:
        self.a = check_number("a", a, 0, 1)

    def solve(self, task: Task) -> Solution:
        weights = Weighted.equal(task.candidates).weights if task.init is None else task.init
        if not weights.all():
            raise ValueError(
                "`init` has a weight of zero, which Multiplicative can never raise. Make every "
                "weight positive, or use Cocktail()."
            )
        arguments = task.supported(), task.candidates, np.array(self.a), np.array(task.gap)
        weights, values = run_laps(task, lambda w, n: _lap(*arguments, w, n), weights)
        weights = np.asarray(weights)
        kept = weights > 1e-30
        return Solution(Weighted(task.candidates[kept], weights[kept]), values)


def rescale(problem: WeightProblem, weights: Vector, sensitivities: Vector, a: Any) -> Vector:
    """Equations 2 and 5. The denominator m - alpha is the sum of the numerators."""
    gains = sensitivities if problem.slopes is None else sensitivities**0.5
    weights = weights * (gains - a / 2 * gains.min())
    return weights / weights.sum()


def expand_matrices(problem: WeightProblem, matrices: Float[Array, "draws p p"]) -> Expansion:
    """The criterion near some information, which is NaN if that is singular."""
    return problem.expand(jnp.linalg.cholesky(matrices + problem.base.mT @ problem.base).mT)


class Table:
    """The candidates' information in a compiled loop: stored if it is small, else recomputed."""

    def __init__(self, problem: WeightProblem, points: Float[Array, "points factors"]) -> None:
        self.problem, self.points, self.cost = problem, points, 4 * problem.cost
        small = len(points) * problem.cost <= _MOST_STORED
        self.stored = problem.traced_roots(points) if small else None

    def total(self, weights: Vector) -> Float[Array, "draws p p"]:
        """M(w, theta) at each draw."""
        if self.stored is not None:
            return total(self.stored, weights)
        roots = self.problem.traced_roots
        return sum_blocks(lambda some, w: total(roots(some), w), self.points, weights, self.cost)

    def sensitivities(self, near: Expansion) -> Vector:
        """d_i(w) at every candidate."""
        if self.stored is not None:
            return near.sensitivities(self.stored)
        roots = self.problem.traced_roots
        return map_blocks(lambda some: near.sensitivities(roots(some)), self.points, self.cost)


def lap(
    step: Callable[[PyTree], tuple[PyTree, Array, Array]], state: PyTree, count: Array
) -> tuple[PyTree, PyTree, Array, Array]:
    """Iterate `count` times, or until `step(state)`, as (next state, value, stop), says to stop.

    Returns the last state with a finite value, the one after it, the values and whether it stopped.
    """

    def advance(carry: PyTree) -> PyTree:
        tested, state, values, _, done = carry
        following, value, stop = step(state)
        sound = jnp.isfinite(value)
        tested = jax.tree.map(lambda new, old: jnp.where(sound, new, old), state, tested)
        return tested, following, values.at[done].set(value), stop | ~sound, done + 1

    start = state, state, jnp.full(_LAP, jnp.nan), jnp.array(False), jnp.array(0)
    return jax.lax.while_loop(lambda c: ~c[3] & (c[4] < count), advance, start)[:4]


def run_laps(
    task: Task, run: Callable[[PyTree, np.ndarray], PyTree], state: PyTree
) -> tuple[PyTree, list[float]]:
    """Call a compiled `lap` until it stops, and return the final state and every value."""
    length = int(np.clip(2**27 // (len(task.candidates) * task.problem.cost), 1, _LAP))
    values: list[float] = []
    last, stopped = state, False
    while not stopped and len(values) < task.most_iterations:
        count = np.array(min(length, task.most_iterations - len(values)))
        tested, state, found, stopped = run(state, count)
        sound = np.asarray(found)[np.isfinite(np.asarray(found))].tolist()
        last, values = tested if sound else last, values + sound
    return last, values


@compiled
def _lap(
    problem: WeightProblem, points: Array, a: Array, gap: Array, weights: Vector, count: Array
) -> PyTree:
    table = Table(problem, points)

    def step(weights: Vector) -> tuple[Vector, Array, Array]:
        near = expand_matrices(problem, table.total(weights))
        sensitivities = table.sensitivities(near)
        met = sensitivities.max() <= (1 + gap) * (weights @ sensitivities)  # equation 4
        return rescale(problem, weights, sensitivities, a), near.value, met

    return lap(step, weights, count)
