"""TensorFlow Probability's JAX distributions: `from jaxdoe import distributions as tfd`.

The rest of that library's JAX substrate is `distributions.tfp`, as in `tfd.tfp.bijectors`.
"""

import contextlib
import importlib
import warnings
from collections.abc import Iterator
from typing import Any

import jax.core
import jax.interpreters.xla
import numpy as np
import tensorflow_probability


@contextlib.contextmanager
def _legacy_type_tables() -> Iterator[None]:
    """Lend JAX the two tables that TensorFlow Probability 0.25 writes to as it loads.

    It registers only its own mutable variable type there, which no distribution needs.
    """
    version = tuple(int(part) for part in tensorflow_probability.__version__.split(".")[:2])
    modules = (jax.core, jax.interpreters.xla) if version <= (0, 25) else ()
    lacking = [vars(module) for module in modules if "pytype_aval_mappings" not in vars(module)]
    for namespace in lacking:
        namespace["pytype_aval_mappings"] = {np.ndarray: None}
    try:
        yield
    finally:
        for namespace in lacking:
            del namespace["pytype_aval_mappings"]


with _legacy_type_tables(), warnings.catch_warnings():
    warnings.simplefilter("ignore")
    tfp: Any = importlib.import_module("tensorflow_probability.substrates.jax")
    _distributions = importlib.import_module("tensorflow_probability.substrates.jax.distributions")


def _narrow_quietly() -> None:
    """Have TFP take NumPy's float64 as JAX itself does: in the widest float in force, silently."""
    ops = importlib.import_module("tensorflow_probability.python.internal.backend.jax.ops")
    name = "_default_convert_to_tensor_with_dtype"
    if (convert := getattr(ops, name, None)) is None:
        return

    def quietly(value: Any, dtype: Any, *rest: Any, **options: Any) -> Any:
        if hasattr(value, "dtype") and dtype == np.float64:
            dtype = jax.dtypes.canonicalize_dtype(dtype)
        return convert(value, dtype, *rest, **options)

    setattr(ops, name, quietly)


_narrow_quietly()
# With float64 off, some samplers ask for it anyway and are content with float32.
warnings.filterwarnings(
    "ignore", "Explicitly requested dtype.*64", module=r"tensorflow_probability\..*"
)

__all__ = list(_distributions.__all__)


def __getattr__(name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(_distributions, name)


def __dir__() -> list[str]:
    return [*__all__, "tfp"]
