"""Posterior draws and the evidence of one model, by TFP's Metropolis sampler in many chains.

The chains live on the standard normal scale of the prior, and are led from the prior to the
posterior by tempering and resampling. A proposal is a random rotation towards a fresh draw from a
normal fitted to all the chains (Cotter and others 2013), so it needs no gradients and no tuning.
This fits all the data at once, for any likelihood. `particles` takes independent runs as they come.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree
from scipy.special import expit

from jaxdoe import distributions as tfd
from jaxdoe.functions import Settings
from jaxdoe.models.model import Likelihood
from jaxdoe.models.support import observed_log_density
from jaxdoe.models.tempering import effective_size, largest_step, normalised, systematic
from jaxdoe.numerics.blocks import map_items
from jaxdoe.numerics.tracing import compiled

Latent = Float[np.ndarray, "chains dimension"]

LENGTH = 16  # draws kept from each chain
MOST_R_HAT = 1.05
_MOST_STAGES = 200
_MOST_THINNING = 64
_STEPS_PER_STAGE = 16
_WIDENING = 1.1


class Observed(NamedTuple):
    """A model and the data that it is fitted to."""

    model: Likelihood
    x: Settings
    y: PyTree

    def log_likelihoods(self, thetas: PyTree) -> Float[Array, " draws"]:
        """The log-likelihood of each draw."""

        def one(theta: PyTree) -> Array:
            return self.model.over_units(observed_log_density, theta, self.x, self.y).sum()

        return map_items(one, thetas, 16 * sum(leaf.size for leaf in jax.tree.leaves(self.y)))


class Fit(NamedTuple):
    """Weighted posterior draws, the log marginal likelihood, and how far to trust them."""

    thetas: PyTree
    weights: np.ndarray | None
    log_evidence: float
    effective_draws: float
    r_hat: float | None = None
    undefined: bool = False  # whether the likelihood was NaN anywhere


class _Normal(NamedTuple):
    mean: Float[np.ndarray, " dimension"]
    root: Float[np.ndarray, "dimension dimension"]
    inverse: Float[np.ndarray, "dimension dimension"]

    @classmethod
    def around(cls, latent: Latent, weights: np.ndarray | None = None) -> "_Normal":
        covariance = np.atleast_2d(np.cov(latent.T, aweights=weights, bias=True))
        ridge = np.diag(1e-10 * np.diagonal(covariance) + 1e-24)
        root = _WIDENING * np.linalg.cholesky(covariance + ridge).T
        return cls(np.average(latent, 0, weights), root, np.linalg.inv(root))

    def excess(self, latent: PyTree) -> PyTree:
        """The log density of the prior less that of this normal, up to `log_volume`."""
        return ((((latent - self.mean) @ self.inverse) ** 2).sum(-1) - (latent**2).sum(-1)) / 2

    @property
    def log_volume(self) -> float:
        return float(np.log(np.diagonal(self.root)).sum())


def reweight(observed: Observed, count: int, key: PRNGKeyArray) -> Fit:
    """Weight prior draws by their likelihood. For a finite prior this is exact."""
    thetas, weights, scores = jax.tree.map(np.asarray, _weighted(observed, count, key))
    logs = np.log(weights) + np.nan_to_num(scores, nan=-np.inf, neginf=-np.inf)
    if not np.isfinite(logs).any():
        return Fit(None, None, -np.inf, 0.0, undefined=bool(np.isnan(scores).any()))
    logs, log_evidence = normalised(logs)
    undefined = bool(np.isnan(scores).any())
    return Fit(thetas, np.exp(logs), log_evidence, effective_size(logs), None, undefined)


def sample(observed: Observed, chains: int, key: PRNGKeyArray) -> Fit:
    """`LENGTH` draws from each chain. The prior must be smooth."""
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    latent = random.standard_normal((chains, observed.model.prior.dimension))
    undefined, turn = False, 1.0

    def score(latent: Latent) -> tuple[PyTree, np.ndarray]:
        nonlocal undefined
        thetas, scores = jax.tree.map(np.asarray, _score(observed, latent))
        undefined |= bool(np.isnan(scores).any())
        return thetas, np.nan_to_num(scores, nan=-np.inf, neginf=-np.inf)

    def move(latent: Latent, normal: _Normal, heat: float, steps: int) -> Latent:
        nonlocal undefined, turn
        numbers = np.array([heat, turn]), np.array([steps, random.integers(2**31)])
        moved, accepted, strayed = _move(observed, latent, normal, key, *numbers)
        undefined |= bool(strayed)
        turn = float(np.clip(turn * np.exp(2 * (float(accepted) - 0.35)), 1e-3, 2.0))
        return np.asarray(moved)

    heat, log_evidence, scores = 0.0, 0.0, score(latent)[1]
    if not np.isfinite(scores).any():
        return Fit(None, None, -np.inf, 0.0, undefined=undefined)
    equal = np.full(chains, -np.log(chains))
    for stage in range(_MOST_STAGES):
        step = largest_step(equal, scores, 1 - heat) if stage < _MOST_STAGES - 1 else 1 - heat
        log_weights, gained = normalised(equal + step * scores)
        weights, last, log_evidence = np.exp(log_weights), step == 1 - heat, log_evidence + gained
        heat, normal = 1.0 if last else heat + step, _Normal.around(latent, weights)
        latent = move(latent[systematic(weights, chains, random)], normal, heat, _STEPS_PER_STAGE)
        if last:
            break
        scores = score(latent)[1]

    thinning = 2
    while True:
        normal, kept = _Normal.around(latent), []
        for _ in range(LENGTH):
            kept.append(latent := move(latent, normal, 1.0, thinning))
        r_hat, effective = _mixing(np.array(kept))
        if r_hat < 1 + (MOST_R_HAT - 1) / 2 or thinning == _MOST_THINNING:
            break
        thinning *= 2

    thetas, scores = zip(*map(score, kept), strict=True)
    fresh = normal.mean + random.standard_normal(np.shape(kept)) @ normal.root
    ratios = (
        np.concatenate(logs) + normal.excess(np.concatenate(points)) + normal.log_volume
        for points, logs in ((kept, scores), (fresh, [score(batch)[1] for batch in fresh]))
    )
    thetas = jax.tree.map(lambda *leaves: np.concatenate(leaves), *thetas)
    return Fit(thetas, None, _bridge(*ratios, start=log_evidence), effective, r_hat, undefined)


def _mixing(draws: Float[np.ndarray, "length chains dimension"]) -> tuple[float, float]:
    """The worst split R-hat, and the least effective sample size, over the parameters."""
    halves = np.concatenate(np.split(draws, 2), 1)
    within, between = halves.var(0, ddof=1).mean(0), halves.mean(0).var(0, ddof=1)
    total = within * (1 - 1 / len(halves)) + between
    effective = draws.shape[1] * total / np.maximum(draws.mean(0).var(0, ddof=1), 1e-300)
    r_hat = np.sqrt(total / np.maximum(within, 1e-300)).max()
    return float(r_hat), float(min(effective.min(), draws[..., 0].size))


def _bridge(posterior: np.ndarray, proposal: np.ndarray, *, start: float) -> float:
    """The log evidence by bridge sampling (Meng and Wong 1996).

    The arguments are the log of prior times likelihood over proposal, at draws from each.
    """
    for _ in range(100):
        above, below = expit(proposal - start).mean(), expit(start - posterior).mean()
        start += np.log(max(above, 1e-300) / max(below, 1e-300)) / 2
    return float(start)


@compiled
def _weighted(observed: Observed, count: int, key: PRNGKeyArray) -> tuple[PyTree, Array, Array]:
    thetas, weights = observed.model.prior.weighted(key, count)
    return thetas, weights, observed.log_likelihoods(thetas)


@compiled
def _score(observed: Observed, latent: Array) -> tuple[PyTree, Array]:
    thetas = jax.vmap(observed.model.prior.from_normal)(latent)
    return thetas, observed.log_likelihoods(thetas)


@compiled
def _move(
    observed: Observed,
    latent: Array,
    normal: _Normal,
    key: PRNGKeyArray,
    reals: Array,
    whole: Array,
) -> tuple[Array, Array, Array]:
    """Take steps. Returns the chains, the share of proposals accepted, and whether any was NaN."""
    (heat, turn), (steps, seed) = reals, whole

    def propose(parts: list[Array], key: PRNGKeyArray) -> list[Array]:
        noise = jax.random.normal(key, (len(latent), latent.shape[1] + 1))
        angle = jnp.minimum(turn * jnp.exp(noise[:, :1] / 2), jnp.pi / 2)
        rotated = jnp.cos(angle) * (parts[0] - normal.mean)
        return [normal.mean + rotated + jnp.sin(angle) * noise[:, 1:] @ normal.root]

    # The proposal is symmetric with respect to the normal, so the target is relative to that too.
    kernel = tfd.tfp.mcmc.RandomWalkMetropolis(
        lambda z: heat * _score(observed, z)[1] + normal.excess(z), propose
    )

    def step(number: Array, carry: PyTree) -> PyTree:
        state, results, accepted, strayed = carry
        own_key = jax.random.fold_in(jax.random.fold_in(key, seed), number)
        state, results = kernel.one_step(state, results, seed=own_key)
        strayed |= jnp.isnan(results.proposed_results.target_log_prob).any()
        # TFP keeps the key among its results, in a form that differs from step to step.
        results = jax.tree.map(
            lambda new, old: old if old.dtype == jnp.uint32 else new, results, first
        )
        return state, results, accepted + results.is_accepted.mean(dtype=float), strayed

    first = kernel.bootstrap_results(latent)
    state, _, accepted, strayed = jax.lax.fori_loop(0, steps, step, (latent, first, 0.0, False))
    return state, accepted / steps, strayed
