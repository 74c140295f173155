"""The devices and the memory that a computation may use.

Both settings are part of the key under which JAX finds a compiled program, so a program built
for one value never answers for another.
"""

from typing import Any

import jax

CACHE_SIZE = 2**20  # numbers in a block that a CPU works through fastest
_ACCELERATOR_SIZE = 2**26
_ACCELERATOR_SHARE = 16  # XLA holds several copies of a block, and data besides
BYTES_PER_NUMBER = 8

budget: Any = jax.make_user_context(None)  # numbers of scratch space, if not the backend's own
sharded_over: Any = jax.make_user_context(())  # the devices among which `map_items` divides work


def devices() -> tuple[Any, ...]:
    """Every device of this process, or only the one chosen with `jax.default_device`."""
    chosen = jax.default_device.value
    if chosen is None or isinstance(chosen, str):
        return tuple(jax.local_devices(backend=chosen))
    return (chosen,)


def on_cpu() -> bool:
    """Whether the devices are CPUs."""
    return devices()[0].platform == "cpu"


def scratch_size() -> int:
    """How many numbers a block may hold. A CPU gains nothing from more than fits its cache."""
    if on_cpu():
        return min(budget.value or CACHE_SIZE, CACHE_SIZE)
    if budget.value:
        return budget.value
    limit = (devices()[0].memory_stats() or {}).get("bytes_limit")
    if not limit:
        return _ACCELERATOR_SIZE
    # A power of two, so that small changes in the free memory do not change the programs.
    return 2 ** ((limit // (_ACCELERATOR_SHARE * BYTES_PER_NUMBER)).bit_length() - 1)
