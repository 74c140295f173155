"""Copies of frozen modules."""

from typing import Any


def replace(module: Any, **changes: Any) -> Any:
    """A copy of a module with some fields changed, static ones included."""
    copy = object.__new__(type(module))
    vars(copy).update({**vars(module), **changes})
    return copy
