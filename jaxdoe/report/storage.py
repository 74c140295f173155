"""Atomic writes, and the versioned JSON documents that every saved object uses."""

import contextlib
import json
import os
import secrets
from pathlib import Path
from typing import Any


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Replace a file so that a crash or a full disk leaves either the old one or the new one."""
    path = Path(path)
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with open(scratch, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, path)
    except OSError as error:
        raise OSError(
            error.errno,
            f"Could not write {path}: {error.strerror}. Any earlier copy is intact. Free some "
            "space, or choose another folder.",
        ) from error
    finally:
        with contextlib.suppress(OSError):
            scratch.unlink()


def write_document(
    path: str | os.PathLike[str], kind: str, version: int, body: dict[str, Any]
) -> None:
    """Save `body` under a header that names its format and version."""
    document = {"format": f"jaxdoe {kind}", "version": version, **body}
    write_atomically(path, (json.dumps(document, indent=1, allow_nan=False) + "\n").encode())


def read_document(path: str | os.PathLike[str], kind: str, version: int) -> dict[str, Any]:
    """Open a document of this kind, whose version is `version` or older."""
    try:
        document = json.loads(Path(path).read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is damaged, or is not a jaxdoe {kind} ({error}).") from None
    if not isinstance(document, dict) or document.get("format") != f"jaxdoe {kind}":
        raise ValueError(f"{path} is not a jaxdoe {kind}. Check the path.")
    if document.get("version") not in range(1, version + 1):
        raise ValueError(
            f"{path} has format version {document.get('version')}, and this jaxdoe reads up to "
            f"{version}. Upgrade jaxdoe."
        )
    return document
