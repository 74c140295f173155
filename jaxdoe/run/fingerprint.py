"""Fingerprints that are the same in every process, and differ if a problem does.

A model is known by the program that tracing it gives, with every constant. So its name, its file
and its comments make no difference, and a changed number anywhere in what it reads does.
"""

import dataclasses
import enum
import functools
import hashlib
import re
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxdoe.functions import Pure, global_names, is_library
from jaxdoe.numerics import resources
from jaxdoe.numerics.tracing import compiled
from jaxdoe.space.layout import Columns
from jaxdoe.space.region import Design, Region
from jaxdoe.utilities.objective import Objective, Scalar

_KEPT_BITS = 32  # of a float, so that rounding on another machine is not taken for a change


def fingerprint(*values: Any) -> str:
    """A short digest of settings, arrays and traced programs."""
    digest = hashlib.sha256()
    for piece in _pieces(values, set()):
        data = piece.encode() if isinstance(piece, str) else piece
        digest.update(len(data).to_bytes(8, "little") + data)
    return digest.hexdigest()[:24]


def objective_fingerprint(objective: Objective, region: Region) -> str:
    """The fingerprint of a utility, with its model, prior and estimator."""
    key, design = jax.random.key(0), np.zeros((region.runs, len(region.continuous)))
    program = _traced(_value, objective, design, key)
    if not _calls_python(program[0].jaxpr):
        return fingerprint(objective, program)
    # Tracing cannot see into a callback, so that is known by its answers.
    answers = [_probe(objective.resized(64), region, np.array(number)) for number in range(4)]
    return fingerprint(objective, program, [f"{answer:.6g}" for answer in answers])


def region_fingerprint(region: Region) -> str:
    """The fingerprint of a space's bounds, levels and constraints, and of any existing runs."""
    run = np.zeros(len(region.continuous))
    return fingerprint(region, _traced(Region.excesses, region, run) if region.predicates else None)


def _value(objective: Objective, design: Design, key: jax.Array) -> Scalar:
    return objective.value(design, objective.draw(key, len(design)))


@compiled
def _probe(objective: Objective, region: Region, number: jax.Array) -> Scalar:
    key = jax.random.key(number)
    return _value(objective, region.sample(key), key)


def _traced(function: Callable[..., Any], *arguments: Any) -> tuple[ClosedJaxpr, list[Any]]:
    """The function's program, at block sizes that are the same everywhere, and its inputs."""
    leaves, structure = jax.tree.flatten(arguments)
    arrays = {i: leaf for i, leaf in enumerate(leaves) if eqx.is_array(leaf)}

    def call(arrays: dict[int, Any]) -> Any:
        return function(*jax.tree.unflatten(structure, [arrays.get(*i) for i in enumerate(leaves)]))

    with resources.budget(None if resources.on_cpu() else resources.CACHE_SIZE):
        return jax.make_jaxpr(call)(arrays), list(arrays.values())


def _calls_python(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        if equation.primitive.name in ("pure_callback", "io_callback"):
            return True
        if "error_if" in str(equation.params.get("name")):  # equinox's way of raising an error
            continue
        inner = (getattr(value, "jaxpr", value) for value in jax.tree.leaves(equation.params))
        if any(isinstance(part, Jaxpr) and _calls_python(part) for part in inner):
            return True
    return False


def _pieces(value: Any, inside: set[int]) -> Iterator[str | bytes]:
    """What identifies a value. An object of an unknown kind is known by its type and its arrays."""
    if isinstance(value, bytes):
        yield value
    elif isinstance(value, str):
        yield re.sub(r"0x[0-9a-f]{6,}", "", value)
    elif value is None or isinstance(value, enum.Enum | np.dtype | int):
        yield str(value)
    elif isinstance(value, float | complex) or eqx.is_array(value):
        yield from _array(value)
    elif id(value) not in inside:
        yield type(value).__name__
        for part in _parts(value):
            yield from _pieces(part, inside | {id(value)})
        yield "end"


def _array(value: Any) -> Iterator[str | bytes]:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    yield f"{array.dtype.kind}{array.shape}"
    if array.dtype.kind == "f":
        fraction, power = np.frexp(array.astype(float))
        with np.errstate(over="ignore"):
            array = np.ldexp(np.round(fraction * 2.0**_KEPT_BITS), power - _KEPT_BITS) + 0.0
    yield str(array.tolist()) if array.dtype.hasobject else array.tobytes()


def _parts(value: Any) -> list[Any]:
    if isinstance(value, ClosedJaxpr):  # which in new JAX is the same class as the next
        return [_equations(value.jaxpr), value.consts]
    if isinstance(value, Jaxpr):
        return _equations(value)
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, Objective | Region):
        return [_outline(value)]
    if isinstance(value, Pure):
        return [value.function]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.FunctionType):
        return _function(value)
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, eqx.Module | Columns):
        return _fields(value)
    if isinstance(value, types.ModuleType | type):
        return [value.__name__]
    if callable(value) and hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if callable(value) and not is_library(value):
        return [getattr(value, "__dict__", None), type(value).__call__]
    return [leaf for leaf in jax.tree.leaves(value) if leaf is not value]


def _outline(value: Any) -> Any:
    """A module's kinds, sizes and arrays, without its functions, which are known by tracing."""
    if isinstance(value, eqx.Module):
        return [type(value).__name__, *map(_outline, _fields(value))]
    if isinstance(value, Mapping):
        return [(name, _outline(item)) for name, item in value.items()]
    if isinstance(value, list | tuple):
        return list(map(_outline, value))
    return None if callable(value) else value


def _fields(module: Any) -> list[Any]:
    return [getattr(module, field.name, None) for field in dataclasses.fields(module)]


def _function(function: types.FunctionType) -> list[Any]:
    """A function among a search's settings: its code, and the values that it reads."""
    scope = function.__globals__
    held = [cell.cell_contents for cell in function.__closure__ or ()]
    if is_library(function):  # such as an optax optimiser, whose rate is in its closure
        return [function.__qualname__, held]
    read = [scope[name] for name in global_names(function.__code__) if name in scope]
    defaults = function.__defaults__, function.__kwdefaults__
    return [function.__code__, defaults, held, read]


def _equations(jaxpr: Jaxpr) -> list[Any]:
    numbers: dict[Any, int] = {}

    def name(variable: Any) -> Any:
        if isinstance(variable, Literal):
            return np.asarray(variable.val)
        return numbers.setdefault(variable, len(numbers))

    parts: list[Any] = [[name(variable) for variable in (*jaxpr.constvars, *jaxpr.invars)]]
    for equation in jaxpr.eqns:
        settings = sorted(item for item in equation.params.items() if not callable(item[1]))
        variables = [name(variable) for variable in (*equation.invars, *equation.outvars)]
        parts.append((equation.primitive.name, settings, variables))
    return [*parts, [name(variable) for variable in jaxpr.outvars]]
