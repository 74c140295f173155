"""Independent compiled calls on several cores."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

A = TypeVar("A")
B = TypeVar("B")


def worker_count() -> int:
    """How many compiled calls are worth running at once. An accelerator takes them in turn."""
    if jax.default_backend() != "cpu":
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, 8)


def map_threads(
    function: Callable[[A], B], items: Sequence[A], stopped: threading.Event | None = None
) -> list[B]:
    """Call `function` on each item and wait for the results, in order.

    XLA spreads only large operations over a CPU's cores, and a search is made of small ones.
    `stopped` is set on an error or an interrupt, so that long calls can return early.
    """
    wide = jax.enable_x64.value

    def call(item: A) -> B:
        with jax.enable_x64(wide):
            return jax.block_until_ready(function(item))

    if len(items) == 1 or worker_count() == 1:
        return [call(item) for item in items]
    pool = ThreadPoolExecutor(worker_count())
    try:
        return list(pool.map(call, items))
    except BaseException:
        if stopped is not None:
            stopped.set()
        raise
    finally:
        pool.shutdown(cancel_futures=True)
