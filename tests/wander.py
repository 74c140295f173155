"""A problem file, with a search that compiles quickly and uses all that the driver offers."""

import os
import time
from typing import NamedTuple

import jax
import jax.numpy as jnp

import jaxdoe as doe
from jaxdoe.search.protocol import Algorithm, Info, Plan, Stage

hooks = []  # called at each step of a watched search


def _watch():
    time.sleep(float(os.environ.get("WANDER_PAUSE", 0)))
    for hook in hooks:
        hook()


class State(NamedTuple):
    design: jax.Array
    extras: dict


class Wander(Algorithm):
    """Random search, with a key in its state, a population, an early stop and a cull."""

    length: int = 12
    watched: bool = False

    def plan(self, problem):
        stages = (Stage(self, problem.objective), Stage(self, problem.objective, keep=3))
        return Plan(stages, 5, problem.objective)

    def steps(self, problem):
        return self.length

    def init(self, problem, design, key):
        return State(design, {"key": key, "stalls": jnp.array(0)})

    def step(self, problem, state, key):
        if self.watched:
            jax.debug.callback(_watch)
        objective, region = problem
        own, following = jax.random.split(state.extras["key"])
        moves = 0.05 * jax.random.normal(own, (7, *state.design.shape)).at[0].set(0)
        tried = jnp.clip(state.design + moves, region.low, region.high)
        values = objective.values(tried, objective.draw(key, region.runs))
        extras = {"key": following, "stalls": state.extras["stalls"] + (values.argmax() == 0)}
        return State(tried[values.argmax()], extras), Info(values.max(), tried, values)

    def terminate(self, problem, state):
        return state.extras["stalls"] >= self.length // 2


def closeness(x):
    """Zero at evenly spaced settings from 0 to 1, and otherwise negative."""
    return -((x["a"] - jnp.linspace(0, 1, len(x["a"]))) ** 2).sum()


utility = doe.CustomUtility(closeness)
space = doe.Space({"a": doe.Continuous(0, 1)})
runs = 3
search = Wander(watched=True)
