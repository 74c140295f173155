"""One BLAS thread for work made of many small products."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import threadpoolctl

P = ParamSpec("P")
R = TypeVar("R")


def on_one_blas_thread(function: Callable[P, R]) -> Callable[P, R]:
    """BLAS threads spin while they wait. On a busy machine that slows a small product 50-fold."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with _pools().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return wrapped


@functools.cache
def _pools() -> Any:
    importlib.import_module("scipy.linalg")  # its own BLAS must be loaded to be found
    return threadpoolctl.ThreadpoolController()
