"""Find feasible runs in a constrained region, or say which constraints leave none."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from jaxdoe.numerics.tracing import compiled
from jaxdoe.space.constraints import Inequality
from jaxdoe.space.projection import project_run
from jaxdoe.space.region import Region, Rows

POOL = 1024
_BATCH = 2**15
_BATCHES = 32


def tighten(
    linear: Sequence[Inequality], low: np.ndarray, high: np.ndarray, continuous: Sequence[bool]
) -> tuple[np.ndarray, np.ndarray, Float[np.ndarray, "corners factors"]]:
    """The bounds that linear constraints imply, and the corners where they are reached."""
    if not linear:
        return low, high, np.zeros((0, len(low)))
    if _corner(np.zeros(len(low)), linear, low, high) is None:
        needed = list(linear)
        for constraint in linear:
            rest = [other for other in needed if other is not constraint]
            if _corner(np.zeros(len(low)), rest, low, high) is None:
                needed = rest
        texts = " together with ".join(dict.fromkeys(repr(c.text) for c in needed))
        raise ValueError(
            f"The region is empty: no run within the factors' bounds meets {texts}. Relax a "
            "constraint or widen the bounds."
        )
    axes = np.eye(len(low))
    corners = np.array([_corner(axis, linear, low, high) for axis in (*axes, *-axes)], float)
    slack = 1e-9 * (high - low)
    least, most = corners.min(0), corners.max(0)
    return (
        np.where(np.array(continuous) & (least > low + slack), least, low),
        np.where(np.array(continuous) & (most < high - slack), most, high),
        corners,
    )


def _corner(
    cost: np.ndarray, linear: Sequence[Inequality], low: np.ndarray, high: np.ndarray
) -> np.ndarray | None:
    from scipy.optimize import linprog  # slow to import, and a box never needs it

    rows: dict[str, Any] = {}
    for kind, equality in (("ub", False), ("eq", True)):
        if chosen := [c for c in linear if c.equality == equality]:
            rows[f"A_{kind}"] = [c.normal for c in chosen]
            rows[f"b_{kind}"] = [c.bound for c in chosen]
    options = {"primal_feasibility_tolerance": 1e-10}
    solution = linprog(cost, **rows, bounds=np.c_[low, high], options=options)
    return solution.x if solution.status == 0 else None


def feasible_pool(region: Region, corners: np.ndarray, texts: Sequence[str]) -> PyTree:
    """Feasible runs spread over the region: by rejection, or else by random walks."""
    random = np.random.default_rng(0)
    found = np.zeros((0, len(region.continuous)))
    for _ in range(0 if np.any(region.equalities) else _BATCHES):
        rows, inside = _try_points(region, random.random((_BATCH, found.shape[1])))
        found = np.vstack([found, np.asarray(rows)[np.asarray(inside)]])
        if len(found) >= POOL:
            return found[:POOL]
    seeds = np.array(_try_points(region, random.random((_BATCH, found.shape[1])))[0])[:POOL]
    if len(corners):
        blends = random.dirichlet(np.full(len(corners), 0.5), POOL // 2) @ corners
        seeds[::2] = np.where(region.continuous, blends, seeds[::2])
    rows, inside = _try_projections(region, seeds)
    found = np.vstack([found, np.asarray(rows)[np.asarray(inside)]])
    if not len(found):
        raise ValueError(
            f"The region is empty, or too small to find: no run tried meets all of "
            f"{', '.join(texts)}. Relax a constraint, or narrow the factors' bounds around the "
            "feasible runs."
        )
    return np.asarray(_wander(region, np.resize(found, (POOL, found.shape[1])), jax.random.key(0)))


@compiled
def _try_points(region: Region, unit: Rows) -> tuple[Rows, Bool[Array, " rows"]]:
    rows = region.from_unit(unit)
    return rows, region.contains(rows)


@compiled
def _try_projections(region: Region, rows: Rows) -> tuple[Rows, Bool[Array, " rows"]]:
    rows = jax.vmap(lambda run: project_run(region, run))(rows)
    return rows, region.contains(rows)


@compiled
def _wander(region: Region, rows: Rows, key: PRNGKeyArray) -> Rows:
    """Hit-and-run walks along the region's coordinates."""

    def step(run: Array, unit: Array) -> tuple[Array, None]:
        coordinate = (unit[0] * region.coordinate_count).astype(int)
        move = region.moves(run[None], 0, coordinate, unit[1:])
        return jnp.where(move.allowed[0], move.rows[0], run), None

    units = jax.random.uniform(key, (len(rows), min(16 * region.coordinate_count, 512), 2))
    return jax.vmap(lambda run, unit: jax.lax.scan(step, run, unit)[0])(rows, units)
