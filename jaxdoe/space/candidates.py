"""Tables of candidate runs: the user's own, or a grid over the region."""

import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxdoe.space.factors import Categorical, Continuous, Discrete, Factor
from jaxdoe.space.interior import POOL, contained, try_projections
from jaxdoe.space.layout import to_array
from jaxdoe.space.region import Region

Table = Float[np.ndarray, "candidates factors"]

_GRIDS = (101, 41, 21, 11, 5, 3)


def read_candidates(region: Region, candidates: Any) -> Table:
    """A user's distinct candidates, without those that break a constraint."""
    levels = _levels(region)
    names = region.columns.names[: len(levels)]
    factors: dict[str, Factor] = {}
    for j, name in enumerate(names):
        if region.columns.categorical[j]:
            factors[name] = Categorical(region.labels[j])
        elif region.continuous[j] and len(levels[j]) > 1:
            factors[name] = Continuous(*levels[j])
        else:
            factors[name] = Discrete(levels[j])
    table = to_array(factors, candidates, "candidates")
    for j, name in enumerate(names):
        if not region.continuous[j]:
            wrong = ~np.isin(table[:, j], levels[j])
        else:  # constraints may have narrowed these bounds, and then it is they that a run breaks
            wrong = (table[:, j] < levels[j][0]) | (table[:, j] > levels[j][-1])
            wrong &= not np.asarray(region.normals)[:, j].any()
        for row in np.flatnonzero(wrong)[:1]:
            raise ValueError(
                f"`candidates`, row {row + 1}: {name!r} is {table[row, j]:g}, which is outside the "
                "space. Remove the row, or widen the factor."
            )
    table = _feasible(region, _with_blocks(region, table))
    if not len(table):
        raise ValueError("`candidates` has no run that meets the constraints. Add some that do.")
    return table


def grid(region: Region, most: int) -> Table:
    """At most about `most` runs: a factorial grid or part of one, and any constraints' edges."""
    levels, random = _levels(region), np.random.default_rng(0)
    for count in _GRIDS:
        axes = [
            _evenly(a[0], a[-1], count) if region.continuous[j] else a for j, a in enumerate(levels)
        ]
        if math.prod(map(len, axes)) <= most:
            table = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
            break
    else:
        table = np.stack([random.choice(axis, most) for axis in axes], 1)
    table = _with_blocks(region, table)
    if len(region.pool):
        outside = random.permutation(table[~contained(region, table)])
        parts = [table, np.asarray(region.pool)[: most // 16]]
        if len(outside) and any(region.continuous):
            edges = try_projections(region, np.resize(outside, (POOL, table.shape[1])))[0]
            parts.append(np.asarray(edges))
        table = np.vstack(parts)
        table[:, len(levels) :] = 0
    table = _feasible(region, table)
    return table if len(table) <= most else random.permutation(table)[:most]


def packed_first(region: Region, table: Table) -> Table:
    """The table, with a feasible design at its head, for a region that forbids replicates."""
    gapped, gap = list(region.gapped), np.asarray(region.gap)
    width = np.maximum(np.asarray(region.high) - np.asarray(region.low), 1e-300)
    table = table[np.lexsort(table.T[gapped])] if gapped else table
    settable = len(_levels(region))

    def clear(run: np.ndarray) -> np.ndarray:
        apart = np.abs(table - run)
        crowded = (apart < gap - region.tolerance * width)[:, gapped].any(1)
        return ~crowded & (apart > 1e-6 * width)[:, :settable].any(1)

    free = np.ones(len(table), bool)
    chosen: list[int] = []
    for run in np.asarray(region.existing):
        free &= clear(run)
    while len(chosen) < region.runs:
        if not free.any():
            raise ValueError(
                f"`runs` is {region.runs}, but only {len(chosen)} of the `candidates` fit together "
                "without replicates or within `min_gap`. Give more candidates, or use fewer runs."
            )
        chosen.append(int(free.argmax()))
        free &= clear(table[chosen[-1]])
    return np.vstack([table[chosen], np.delete(table, chosen, axis=0)])


def _evenly(low: float, high: float, count: int) -> np.ndarray:
    """Evenly spaced values, without the rounding error that makes 0.3 into 0.30000000000000004."""
    inner = np.linspace(low, high, count)[1:-1].round(12 - int(np.log10(high - low or 1)))
    return np.unique(np.r_[low, np.clip(inner, low, high) + 0.0, high])


def _levels(region: Region) -> list[np.ndarray]:
    """The levels, or the two ends, of each factor that a search may set."""
    low, high, levels = (np.asarray(a) for a in (region.low, region.high, region.levels))
    return [
        np.unique([low[j], high[j]] if region.continuous[j] else levels[j])
        for j in range(len(low) - (region.blocks is not None))
    ]


def _with_blocks(region: Region, table: Table) -> Table:
    return np.pad(table, ((0, 0), (0, len(region.continuous) - table.shape[1])))


def _feasible(region: Region, table: Table) -> Table:
    table = table[contained(region, table)]
    width = np.maximum(np.asarray(region.high) - np.asarray(region.low), 1e-300)
    return table[np.sort(np.unique((table / width).round(9) + 0.0, axis=0, return_index=True)[1])]
