"""The saved form of a sequential experiment, and how it knows the problem that it belongs to.

An experiment may outlast an upgrade of JAX, which changes traced programs. So a model is known
here by its answers, to within rounding, and not by a checkpoint's fingerprint.
"""

import base64
import dataclasses
import hashlib
import json
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PyTree

from jaxdoe.models.observations import Observations
from jaxdoe.models.parameters import Target, flatten
from jaxdoe.models.particles import Particles, Sampler
from jaxdoe.numerics.tracing import compiled
from jaxdoe.report.storage import read_document, write_document
from jaxdoe.space.factors import Continuous, codes
from jaxdoe.space.space import Space
from jaxdoe.utilities.utility import ModelUtility

Path = str | os.PathLike[str]

_KIND, _VERSION = "sequential experiment", 1
_PROBES = 8
_PARTS = ("settings", "problem", "runs", "responses", "posterior")


def write(
    path: Path,
    settings: Mapping[str, Any],
    problem: Mapping[str, Any],
    data: Observations,
    particles: Particles,
) -> None:
    """Save an experiment. The runs and responses are plain numbers, which anything can read."""
    posterior = {
        "log_evidence": particles.log_evidence,
        "log_weights": _encode(particles.log_weights),
        "positions": _encode(particles.positions),
    }
    parts = settings, problem, data.runs.tolist(), data.responses.tolist(), posterior
    body = dict(zip(_PARTS, parts, strict=True))
    write_document(path, _KIND, _VERSION, {**body, "checksum": _checksum(body)})


def read(path: Path) -> tuple[dict[str, Any], dict[str, Any], Observations, Particles]:
    """What `write` was given, except for the particles' `thetas`."""
    document = read_document(path, _KIND, _VERSION)
    body = {name: document.get(name) for name in _PARTS}
    if document.get("checksum") != _checksum(body):
        raise ValueError(
            f"{path} is damaged or was edited. To correct a record, start a new Sequential and "
            "`observe` the file's runs and responses."
        )
    settings, problem, runs, responses, posterior = (document[name] for name in _PARTS)
    data = Observations(
        np.reshape(runs, (len(runs), len(problem["factors"]))).astype(float),
        np.reshape(responses, (len(runs), problem["outputs"])).astype(float),
    )
    log_weights = _decode(posterior["log_weights"])
    positions = _decode(posterior["positions"]).reshape(len(log_weights), -1)
    return (
        settings,
        problem,
        data,
        Particles(positions, None, log_weights, posterior["log_evidence"]),
    )


def outline(utility: ModelUtility, space: Space, sampler: Sampler) -> dict[str, Any]:
    """The names, shapes and limits of a problem."""
    options = (f.name for f in dataclasses.fields(utility) if f.name != "model")
    return {
        "utility": [type(utility).__name__, *(_text(getattr(utility, name)) for name in options)],
        "factors": [f"{name}: {factor}" for name, factor in space.factors.items()],
        "constraints": [
            *map(_text, space.constraints),
            f"mixture {list(space.mixture)}, replicates {space.replicates}",
            _feasible_pattern(space),
        ],
        "parameters": list(sampler.model.labels()),
        "outputs": sampler.nothing.responses.shape[1],
        "particles": list(sampler.prior.positions.shape),
    }


def answers(
    sampler: Sampler, target: Target, particles: Particles, data: Observations
) -> dict[str, Any]:
    """What the prior, the model and the quantities of interest give at a few of the particles."""
    fit, prior = sampler.fit(particles.positions, data), sampler.prior
    chosen = np.argsort(-particles.log_weights, kind="stable")[:_PROBES]
    thetas, targets = _flat(target, jax.tree.map(lambda a: a[chosen], fit.thetas))
    # A prior with no density shows only in its draws, which the key fixes.
    drawn = prior.positions[:, ~sampler.moves.walks | sampler.listed]
    parts = {
        "prior": np.r_[np.ravel(thetas), fit.prior[chosen], prior.weights @ drawn],
        "response": fit.new[chosen],
        "of": np.ravel(targets),
    }
    return {name: np.nan_to_num(part, neginf=-1e300).tolist() for name, part in parts.items()}


def check_same(path: Path, saved: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    """Refuse a file whose problem differs in any of the given respects."""
    for name, value in given.items():
        if name in ("prior", "response", "of"):
            same = len(value) == len(saved[name]) and np.allclose(value, saved[name], 1e-5, 1e-12)
            detail = "gives other values"
        else:
            same, detail = value == saved[name], f"was {saved[name]}, and is now {value}"
        if not same:
            raise ValueError(
                f"{path} belongs to another problem: `{name}` {detail}. Pass the utility and space "
                "that it was made with, or start a new Sequential and `observe` the same runs."
            )


def _feasible_pattern(space: Space) -> str:
    """Which of some fixed runs are feasible, if any constraint is a function."""
    if all(isinstance(constraint, str) for constraint in space.constraints):
        return ""
    unit = np.arange(1, 65)[:, None] * np.pi ** (1 / np.arange(1, len(space.factors) + 1)) % 1
    columns = [
        f.low + u * (f.high - f.low)
        if isinstance(f, Continuous)
        else codes(f)[(u * len(codes(f))).astype(int)]
        for f, u in zip(space.factors.values(), unit.T, strict=True)
    ]
    return "".join(str(len(space.violations(run[None]))) for run in np.stack(columns, 1))


def _text(value: Any) -> str:
    if callable(value):
        return "a function"
    return str(value.tolist() if hasattr(value, "tolist") else value)


def _checksum(body: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(body, sort_keys=True).encode()).hexdigest()[:24]


def _encode(array: np.ndarray) -> str:
    return base64.b64encode(array.astype("<f8").tobytes()).decode()


def _decode(text: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text), "<f8").astype(float)


@compiled
def _flat(target: Target, thetas: PyTree) -> tuple[Array, Array]:
    return jax.vmap(flatten)(thetas), jax.vmap(target)(thetas)
