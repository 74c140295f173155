"""One BLAS thread for the host's many small products."""

import contextlib
import functools
import importlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

P = ParamSpec("P")
R = TypeVar("R")


def on_one_blas_thread(function: Callable[P, R]) -> Callable[P, R]:
    """BLAS threads spin while they wait. On a busy machine that slows a small product 50-fold."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        pools = _pools()
        with pools.limit(limits=1, user_api="blas") if pools else contextlib.nullcontext():
            return function(*args, **kwargs)

    return wrapped


@functools.cache
def _pools() -> Any:
    importlib.import_module("scipy.linalg")  # its own BLAS must be loaded to be found
    try:
        return importlib.import_module("threadpoolctl").ThreadpoolController()
    except ImportError:
        return None
