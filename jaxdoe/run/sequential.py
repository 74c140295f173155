"""`Sequential`: design an experiment a run or a batch at a time, learning as it goes."""

import os
from collections.abc import Mapping
from typing import Any, Self

import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jaxdoe.checks import MOST_DRAWS, MOST_RUNS, MOST_STARTS, as_key, check_count, check_type, warn
from jaxdoe.display import summary_html
from jaxdoe.models.model import Likelihood
from jaxdoe.models.observations import Observations, read_responses, unpack_responses
from jaxdoe.models.parameters import Of
from jaxdoe.models.particles import Particles, Sampler
from jaxdoe.models.priors import Draws
from jaxdoe.models.summary import summary_table
from jaxdoe.models.tempering import effective_size
from jaxdoe.numerics.precision import in_float64
from jaxdoe.run import sequential_file
from jaxdoe.run.next_runs import Chooser, as_draws
from jaxdoe.search.protocol import Search
from jaxdoe.space.scheme import Scheme
from jaxdoe.space.space import Space
from jaxdoe.utilities.utility import ModelUtility

_PRIOR, _SUGGEST, _OBSERVE = range(3)  # separate streams of random numbers


class Sequential:
    """An experiment in progress: `suggest` runs, make them, `observe` the responses, and repeat.

    Each suggestion is the best for the utility under the posterior so far. A criterion of the
    information matrix counts the past runs' information too, and until that has full rank the
    suggestions come from a small design that does.

    Args:
        utility: What makes runs good. Its model must have a likelihood and independent runs.
        space: Where runs may go. Gaps and a ban on replicates count the past runs.
        local: Take a criterion of the information matrix at the posterior median, and not over
            the whole posterior. With `DOptimality` and `resample=False`, this is Algorithm 3 of
            Salim and Inoue (2015), after Dror and Steinberg (2008).
        search: How to find each suggestion. The default is a brief `ForwardSlice`.
        starts: How many starts that search has.
        particles: How many weighted values of `theta` stand for the posterior. A finite prior,
            such as `Draws`, keeps its own values and is updated exactly.
        resample: Whether to resample and move the particles when their weights grow uneven.
            Without that they are a fixed discretisation of the prior, which a long experiment
            wears down to a few.
        key: An int or a JAX key. The same key and observations give the same suggestions.
    """

    @in_float64
    def __init__(
        self,
        utility: ModelUtility,
        space: Space,
        *,
        local: bool = False,
        search: Search | None = None,
        starts: int | None = None,
        particles: int = 4096,
        resample: bool = True,
        key: Any = 0,
    ) -> None:
        check_type("utility", utility, ModelUtility, "InformationGain(model), which has a model")
        check_type("space", space, Space, 'Space({"t": Continuous(0, 24)})')
        check_type("local", local, bool, "True")
        check_type("resample", resample, bool, "False")
        if search is not None:
            check_type("search", search, Search, "ForwardSlice()")
        if space.blocks or isinstance(space, Scheme):
            raise ValueError(
                "`space` has blocks or is a Scheme, and so lays out a whole design at once. Use a "
                "plain Space, or plan each stage with optimize(..., existing=)."
            )
        starts = None if starts is None else check_count("starts", starts, most=MOST_STARTS)
        particles = check_count("particles", particles, 64, MOST_DRAWS)
        self._question = utility.question(space)
        model = self._question.model
        if not isinstance(model, Likelihood) or not model.independent:
            raise TypeError(
                f"`utility` has a {type(model).__name__}, but Sequential needs one likelihood for "
                "each run on its own. Use Model, GLM or Linear; or plan each stage with optimize, "
                "under model.with_prior(posterior(...))."
            )
        self.utility, self.space = utility, space
        self._settings: dict[str, Any] = {
            "local": local,
            "search": None if search is None else str(search),
            "starts": starts,
            "particles": particles,
            "resample": resample,
            "key": np.asarray(jax.random.key_data(as_key(key))).tolist(),
        }
        self._sampler = Sampler(
            model, space.columns, particles, resample, self._generator(_PRIOR, 0)
        )
        self._particles, self._data = self._sampler.prior, self._sampler.nothing
        self._chooser = Chooser(utility, space, local, search, starts, self._particles)

    @in_float64
    def suggest(self, runs: int = 1) -> pd.DataFrame:
        """The next run, or the next batch. Nothing changes until you `observe`."""
        runs, past = check_count("runs", runs, most=MOST_RUNS), self._data.runs
        generator = self._generator(_SUGGEST, len(past))
        return self.space.to_frame(self._chooser.choose(self._particles, past, runs, generator))

    @in_float64
    def observe(self, design: Any, responses: Any) -> None:
        """Record some runs and update the posterior. After an error, nothing has changed.

        Args:
            design: The runs that were made, whether or not they were suggested: a DataFrame, a
                dict of columns, or an array with a row per run.
            responses: One for each run, in the shape of a draw from the model. If its outputs
                have names, give a dict or a DataFrame.
        """
        runs, seen = self.space.to_array(design), len(self._data.runs)
        new = Observations(runs, read_responses(responses, self._sampler.like, len(runs)))
        data = self._data.followed_by(new)
        particles = self._sampler.update(
            self._particles, data, seen, self._generator(_OBSERVE, seen)
        )
        if violations := self.space.violations(runs):
            warn(f"`design` is recorded, but lies outside the space: {'; '.join(violations)}.")
        concern = self._sampler.concern(particles)
        if concern and concern != self._sampler.concern(self._particles):
            warn(concern)
        self._particles, self._data = particles, data

    @property
    def design(self) -> pd.DataFrame:
        """The runs observed so far, in order."""
        return self.space.to_frame(self._data.runs.copy())

    @property
    def responses(self) -> PyTree:
        """Their responses, with the runs on the first axis."""
        return unpack_responses(self._data.responses, self._sampler.like)

    @property
    def posterior(self) -> Draws:
        """The particles' `values` and `weights`. They can be the prior of another model."""
        return as_draws(jax.tree.map(np.array, self._particles.thetas), self._particles.weights)

    @property
    def effective_particles(self) -> float:
        """How many equally weighted particles the posterior is worth."""
        return effective_size(self._particles.log_weights)

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood of the responses so far."""
        return self._particles.log_evidence

    @in_float64
    def summary(self, of: Of = None, *, level: float = 0.95) -> pd.DataFrame:
        """The posterior `mean`, `sd` and `median`, and a central interval from `lower` to `upper`.

        Args:
            of: A parameter's name, a list of names, or a function of `theta`. The default is
                every parameter.
            level: The interval's probability.
        """
        particles, known = self._particles, self._question.model.labels()
        return summary_table(particles.thetas, particles.weights, known, of, level)

    @in_float64
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the experiment to one JSON file. A failed write leaves any earlier copy intact."""
        problem = self._identity(self._particles, self._data)
        sequential_file.write(path, self._settings, problem, self._data, self._particles)

    @classmethod
    @in_float64
    def load(
        cls,
        path: str | os.PathLike[str],
        utility: ModelUtility,
        space: Space,
        *,
        search: Search | None = None,
    ) -> Self:
        """Reopen a saved experiment, which goes on exactly as if it had never been closed.

        A file holds no code, so give the same utility and space, and `search` if one was set.
        """
        settings, problem, data, particles = sequential_file.read(path)
        if settings["search"] is not None and search is None:
            raise ValueError(f"{path} was made with search={settings['search']}. Pass `search`.")
        key = np.array(settings["key"], np.uint32)
        self = cls(utility, space, **{**settings, "search": search, "key": key})
        sampler = self._sampler
        sequential_file.check_same(path, problem, sequential_file.outline(utility, space, sampler))
        sequential_file.check_same(path, problem, self._identity(particles, data))
        thetas = sampler.fit(particles.positions, sampler.nothing).thetas
        self._particles, self._data = particles._replace(thetas=thetas), data
        return self

    def __repr__(self) -> str:
        runs = len(self._data.runs)
        return (
            f"Sequential {type(self.utility).__name__}: {runs} run{'s' * (runs != 1)} observed\n"
            f"{self.summary().to_string(max_rows=60)}"
        )

    def _repr_html_(self) -> str:
        facts = {"Utility": type(self.utility).__name__, "Runs observed": len(self._data.runs)}
        return summary_html("Sequential experiment", facts, self.summary())

    def _generator(self, stream: int, runs: int) -> np.random.Generator:
        """Random numbers that depend only on the key and on how far the experiment has come."""
        return np.random.default_rng([*self._settings["key"], stream, runs])

    def _identity(self, particles: Particles, data: Observations) -> Mapping[str, Any]:
        return {
            **sequential_file.outline(self.utility, self.space, self._sampler),
            **sequential_file.answers(self._sampler, self._question.target, particles, data),
        }
