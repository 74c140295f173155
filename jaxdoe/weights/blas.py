"""One BLAS thread for the host's many small products."""

import contextlib
import functools
import importlib
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """BLAS threads spin while they wait. On a busy machine that slows a small product 50-fold."""
    controller = _controller()
    with controller.limit(limits=1, user_api="blas") if controller else contextlib.nullcontext():
        yield


@functools.cache
def _controller() -> Any:
    importlib.import_module("scipy.linalg")  # its own BLAS must be loaded to be found
    try:
        return importlib.import_module("threadpoolctl").ThreadpoolController()
    except ImportError:
        return None
