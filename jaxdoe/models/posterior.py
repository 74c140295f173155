"""`posterior`: from data already collected to the prior of a follow-up experiment."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import PRNGKeyArray, PyTree
from scipy.special import logsumexp, softmax

from jaxdoe.checks import MOST_DRAWS, UnknownNameError, as_key, check_count, check_type, warn
from jaxdoe.functions import Settings
from jaxdoe.models.average import Mixture, ModelAverage
from jaxdoe.models.model import AbstractModel, Likelihood, reporting_failed_solves
from jaxdoe.models.parameters import Of, labels
from jaxdoe.models.priors import Draws
from jaxdoe.models.sampler import LENGTH, MOST_R_HAT, Fit, Observed, reweight, sample
from jaxdoe.models.summary import summary_table
from jaxdoe.numerics.precision import in_float64
from jaxdoe.numerics.tracing import compiled
from jaxdoe.space.space import DesignArray, Space

_LEAST_EFFECTIVE = 400
_LEAST_CHAINS = 64
_PRIOR_DRAWS_EACH = 16  # for each posterior draw, where the prior's own draws are weighted


class PosteriorDraws(Draws):
    """One model's posterior, which serves as a prior.

    Attributes:
        values, weights: As for `Draws`.
        log_evidence: The log marginal likelihood of the data.
        effective_draws: How many independent draws these are worth.
        r_hat: The worst split R-hat of the chains, or NaN if prior draws were weighted instead.
    """

    log_evidence: np.ndarray
    effective_draws: np.ndarray
    r_hat: np.ndarray

    def __init__(self, fit: Fit) -> None:
        weights = (
            np.ones(len(jax.tree.leaves(fit.thetas)[0])) if fit.weights is None else fit.weights
        )
        kept = weights > 1e-14 * weights.max()
        self.values = jax.tree.map(lambda a: a[kept], fit.thetas)
        self.weights = weights[kept] / weights[kept].sum()
        # Arrays, so that new figures do not make a new compiled program.
        self.log_evidence = np.array(fit.log_evidence)
        self.effective_draws = np.array(fit.effective_draws, float)
        self.r_hat = np.array(fit.r_hat, float)

    def summary(self, of: Of = None, *, level: float = 0.95) -> pd.DataFrame:
        """The mean, standard deviation, median and central interval, as `Sequential.summary`."""
        known = labels(jax.tree.map(lambda a: a[0], self.values))
        return summary_table(self.values, np.asarray(self.weights), known, of, level)


class PosteriorModels(Mixture):
    """The posterior of a `ModelAverage`. Index it by a model's name for that model's draws."""

    names: tuple[Any, ...] = eqx.field(static=True)
    log_evidence: np.ndarray

    @property
    def probabilities(self) -> pd.Series:
        """The posterior probability of each model."""
        index = pd.Index(self.names, name="model", tupleize_cols=False)
        return pd.Series(self.weights, index, name="probability")

    def __getitem__(self, name: Any) -> Any:
        if name not in self.names:
            raise UnknownNameError("model", name, self.names)
        return self.parts[self.names.index(name)]


@in_float64
@reporting_failed_solves()
def posterior(
    model: AbstractModel,
    space: Space,
    design: Any,
    responses: Any,
    *,
    key: Any = 0,
    draws: int = 2**14,
) -> Any:
    """Fit a model to data. `model.with_prior(result)` is then the model for a follow-up experiment.

    A prior of continuous TFP distributions is sampled by Markov chains. Any other is weighted by
    the likelihood, which is exact for `Draws`. There is a warning if the chains mix poorly or few
    draws carry the weight.

    Args:
        model: A model with a likelihood, or a `ModelAverage` of such models.
        space: The factors. The runs need not lie within its limits.
        design: The runs that were made.
        responses: What they gave: an array with a row for each run, or a dict or DataFrame of
            those if the model's outputs have names. For a `JointModel`, one draw of its data.
        key: An int or a JAX key.
        draws: How many posterior draws to make for each model.

    Returns:
        A prior. For one model it is `Draws`, with `summary()`, `log_evidence`, `r_hat` and
        `effective_draws`. For a `ModelAverage` it has the models' `probabilities`, and holds each
        one's draws under its name.
    """
    check_type("model", model, AbstractModel, "Model(response, prior)")
    check_type("space", space, Space, 'Space({"t": Continuous(0, 24)})')
    draws, key = check_count("draws", draws, LENGTH * _LEAST_CHAINS, MOST_DRAWS), as_key(key)
    runs, model = space.to_array(design), model.bind(space)
    if not isinstance(model, ModelAverage):
        fit = _fit(_observe(model, space, runs, responses), draws, key, "")
        if fit.thetas is None:
            raise _impossible()
        return PosteriorDraws(fit)

    _check_rivals(model.likelihood(), space.columns.settings(runs))
    observed = [_observe(member, space, runs, responses) for member in model.models]
    keys = jax.random.split(key, len(observed))
    fits = [
        _fit(own, draws, keys[i], f" under the model {model.names[i]!r}")
        for i, own in enumerate(observed)
    ]
    with np.errstate(divide="ignore"):
        logs = np.log(model.weights) + [fit.log_evidence for fit in fits]
    if not np.isfinite(logs).any():
        raise _impossible()
    # A model that the data rule out keeps its prior, with no weight.
    parts = (
        member.prior if fit.thetas is None else PosteriorDraws(fit)
        for member, fit in zip(model.models, fits, strict=True)
    )
    return PosteriorModels(tuple(parts), softmax(logs), model.names, np.array(logsumexp(logs)))


def _fit(observed: Observed, draws: int, key: PRNGKeyArray, under: str) -> Fit:
    prior = observed.model.prior
    if prior.smooth and not prior.atoms:
        fit = sample(observed, -(-draws // LENGTH), key)
    else:
        fit = reweight(observed, prior.atoms or min(_PRIOR_DRAWS_EACH * draws, MOST_DRAWS), key)
    if fit.undefined:
        message = (
            f"The likelihood of `responses`{under} is NaN at some values of the parameters. Look "
            "for a scale, rate or probability out of range, or a failed solve; then narrow the "
            "prior."
        )
        if fit.thetas is None:
            raise ValueError(message)
        warn(f"{message} Those values were taken to be impossible.")
    if fit.r_hat is not None and not fit.r_hat < MOST_R_HAT:
        warn(
            f"The chains mixed poorly{under}: R-hat is {fit.r_hat:.3g}, and should be below "
            f"{MOST_R_HAT}. The posterior may have several modes or a curved ridge. Narrow the "
            "prior or change the parameters so that the data identify them, or raise `draws` and "
            "compare two keys."
        )
    # A short list of values is the whole prior. A long one is likely to be a sample from it.
    sampled = fit.r_hat is None and not prior.fits(2 * _LEAST_EFFECTIVE)
    if sampled and 0 < fit.effective_draws < _LEAST_EFFECTIVE:
        warn(
            f"Only about {fit.effective_draws:.0f} draws of the prior carry the posterior{under}. "
            "Give the prior as a dict of continuous TFP distributions, and fit all the data at "
            "once, so that Markov chains can be used; or give it more draws."
        )
    return fit


def _impossible() -> ValueError:
    return ValueError(
        "`responses` are impossible at every draw of the prior that was tried. Check that counts "
        "are whole and within their number of trials, and that positive quantities are positive."
    )


def _observe(model: AbstractModel, space: Space, runs: DesignArray, responses: Any) -> Observed:
    """Check the responses against the shape of the model's data."""
    if not isinstance(model, Likelihood):
        raise TypeError(
            f"`model` is a {type(model).__name__}, and `posterior` needs the likelihood of a "
            "Model, JointModel, Linear or GLM. Fit it elsewhere, and give the sample as `Draws`."
        )
    x = space.columns.settings(runs)
    like, structure = jax.tree.flatten(expected := _data_shapes(model, x))
    if isinstance(expected, Mapping):
        check_type("responses", responses, Mapping | pd.DataFrame, f"a dict of {list(expected)}")
        for name in expected:
            if name not in responses:
                raise UnknownNameError("column", name, responses.keys(), "`responses` lacks one")
        responses = {name: responses[name] for name in expected}
    elif isinstance(responses, Mapping) and len(responses) == 1:
        (responses,) = responses.values()
    order = np.lexsort([x[name] for name in model.sorted_by()[::-1]] or [np.arange(len(runs))])

    def read(given: Any, wanted: jax.ShapeDtypeStruct) -> np.ndarray:
        try:
            y = np.array(given, float)
        except (TypeError, ValueError):
            raise TypeError("`responses` must hold only numbers, in a regular array.") from None
        shape = wanted.shape if model.independent else wanted.shape[1:]
        if [n for n in y.shape if n != 1] != [n for n in shape if n != 1]:
            raise ValueError(
                f"`responses` has shape {y.shape}, but for the {len(runs)} runs of `design` the "
                f"model gives shape {shape}. Make them agree."
            )
        if not np.isfinite(y).all():
            raise ValueError("`responses` holds a NaN or an infinite value. Remove that run.")
        if wanted.dtype.kind != "f" and (y % 1).any():
            raise ValueError("`responses` has a fraction, but the model gives whole numbers.")
        if (order != np.arange(len(runs))).any():
            if shape[:1] != (len(runs),):
                raise ValueError(
                    f"`design` is not in order of {model.sorted_by()[-1]!r}, and `responses` does "
                    "not have a row for each run. Sort the design, and give them in that order."
                )
            y = y.reshape(shape)[order]
        return y.reshape(wanted.shape).astype(wanted.dtype)

    leaves = structure.flatten_up_to(responses)  # type: ignore[attr-defined]
    return Observed(model, x, jax.tree.unflatten(structure, list(map(read, leaves, like))))


@compiled
def _data_shapes(model: Likelihood, x: Settings) -> PyTree:
    return jax.eval_shape(model.simulate, model.prior.template(), x, jax.random.key(0))


@compiled
def _check_rivals(mixed: Any, x: Settings) -> None:
    mixed.check_same_data(mixed.prior.template(), x)
