"""The persistent compilation cache, which spares a second command most of its compiling."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache.compilation_cache import reset_cache

SHOWN = "~/.cache/jaxdoe"
_FOLDER = "jax_compilation_cache_dir"


@contextlib.contextmanager
def compilation_cache(wanted: bool) -> Iterator[None]:
    """Keep compiled programs in JAX's cache folder if the user has set one, and else in ours."""
    folder = (jax.config.values[_FOLDER] or _own_folder()) if wanted else None
    settings = {_FOLDER: folder}
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        settings["jax_persistent_cache_min_compile_time_secs"] = 0.0  # a job has many small ones
    before = {name: jax.config.values[name] for name in settings}
    _configure(settings)
    try:
        yield
    finally:
        _configure(before)


def discard_if_damaged(warning: str) -> bool:
    """Delete the entries that a warning from JAX says are unreadable, so that they are rewritten.

    JAX does not write them atomically, so a kill can leave one cut short.
    """
    found = re.match(r"Error reading persistent compilation cache entry for '(\w+)'", warning)
    if not found or not (folder := jax.config.values[_FOLDER]) or folder != _own_folder():
        return False
    for entry in Path(folder).glob(f"{found[1]}-*"):
        with contextlib.suppress(OSError):
            entry.unlink()
    return True


def _own_folder() -> str | None:
    """Where the cache goes, or `None` if that cannot be written to."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "jaxdoe")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # it holds code that will be run
    except (OSError, RuntimeError):
        return None
    return str(folder) if os.access(folder, os.W_OK) else None


def _configure(settings: dict[str, Any]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    reset_cache()
