"""Scores for the papers' problems in float64 NumPy, with no jaxdoe code.

The quasi-random points are fixed, so two designs are always compared on the same ones.
"""

import numpy as np
from scipy import special, stats

from benchmarks.common import run_r

_BETA_LOW = np.array([-3, 4, 5, -6, -2.5])


def _points(dimension: int, power: int, seed: int) -> np.ndarray:
    return stats.qmc.Sobol(dimension, seed=seed).random_base2(power)


def _pk(unit: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    theta = stats.lognorm.ppf(unit, 0.05**0.5, scale=[0.1, 1, 20])
    ke, ka, volume = np.hsplit(theta, 3)
    mean = 400 / volume * ka / (ka - ke) * (np.exp(-ke * times) - np.exp(-ka * times))
    return mean, np.sqrt(0.1 + mean**2 / 100)


def pk_gain(design: object) -> float:
    """Information gain at 8,192 by 65,536 draws, which is too high by about 0.01."""
    times = np.sort(np.asarray(design, float).ravel())
    outer = _points(3 + len(times), 13, 0)
    mean, scale = _pk(outer[:, :3], times)
    y = stats.norm.ppf(outer[:, 3:], mean, scale)
    own = -(((y - mean) / scale) ** 2 / 2 + np.log(scale)).sum(1)
    mean, scale = _pk(_points(3, 16, 1000), times)
    base = -((mean / scale) ** 2 / 2 + np.log(scale)).sum(1)
    slopes = np.hstack([mean / scale**2, -0.5 / scale**2]).T
    gains = []
    for rows in np.array_split(np.arange(len(y)), 256):
        table = np.hstack([y[rows], y[rows] ** 2]) @ slopes + base
        top = table.max(1)
        gains.append(own[rows] - top - np.log(np.exp(np.maximum(table.T - top, -500)).mean(0)))
    return float(np.mean(gains))


def logistic_score(design: object, criterion: str) -> float:
    """`sig`, `nsel`, `d` or `a` on 32,768 draws. Up to 13 runs, every outcome is summed."""
    design = np.asarray(design, float)
    runs, x = len(design), np.column_stack([np.ones(len(design)), design])
    beta = _BETA_LOW + 6 * _points(5, 15, 0)
    chance = special.expit(beta @ x.T)
    if criterion in ("d", "a"):
        sizes = np.linalg.eigvalsh((x.T * (chance * (1 - chance))[:, None]) @ x)
        return float((np.log(sizes) if criterion == "d" else -1 / sizes).sum(1).mean())
    if runs <= 13:
        y = np.indices((2,) * runs).reshape(runs, -1).T
    else:
        unit = _points(5 + runs, 15, 1000)
        y = special.expit((_BETA_LOW + 6 * unit[:, :5]) @ x.T) > unit[:, 5:]
    base, total = -np.logaddexp(0, beta @ x.T).sum(1), 0.0
    for rows in np.array_split(y @ x, max(1, len(y) // 64)):
        weights = np.exp(rows @ beta.T + base)
        evidence = weights.mean(1)
        mean = weights @ beta / weights.sum(1, keepdims=True)
        if criterion == "sig":
            utility = (rows * mean).sum(1) + weights @ base / weights.sum(1) - np.log(evidence)
        else:
            utility = (mean**2).sum(1) - weights @ (beta**2).sum(1) / weights.sum(1)
        total += utility @ evidence if runs <= 13 else utility.sum() / len(y)
    return float(total)


def published(call: str) -> np.ndarray | None:
    """A published design on [-1, 1] from acebayes, such as `optdeslrsig(6)`."""
    numbers = run_r("acebayes", f"d <- {call}; cat(ncol(d), t(d))")
    return None if numbers is None else np.reshape(numbers[1:], (-1, int(numbers[0])))
