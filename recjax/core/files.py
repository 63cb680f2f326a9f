"""Writing files whole or not at all, and strict JSON."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from recjax.errors import InputError


def write_atomically(path: str | os.PathLike[str], content: bytes) -> None:
    """Write to a neighbouring file and rename it, so that an interruption leaves the old file or the new one."""
    target = Path(path)
    partial = target.with_name(f".{target.name}.{os.getpid()}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}. Choose another path.") from None
    finally:
        if partial.parent.is_dir():
            partial.unlink(missing_ok=True)


def to_plain(value: Any) -> Any:
    """Plain containers and numbers. JSON has no NaN or infinity, so they become "nan", "inf" and "-inf"."""
    if isinstance(value, Mapping):
        return {str(key): to_plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_plain(item) for item in value]
    if hasattr(value, "dtype"):
        return to_plain(np.asarray(value).tolist())
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def from_plain(value: Any) -> Any:
    """Restore the numbers that `to_plain` wrote as text."""
    if isinstance(value, dict):
        return {key: item if key == "groups" else from_plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [from_plain(item) for item in value]
    return float(value) if value in ("nan", "inf", "-inf") else value


def write_json(path: str | os.PathLike[str], content: Mapping[str, Any]) -> None:
    """Write strict JSON atomically."""
    text = json.dumps(to_plain(content), indent=2, allow_nan=False, default=_refuse)
    write_atomically(path, (text + "\n").encode())


def _refuse(value: Any) -> None:
    raise InputError(
        f"Cannot save a {type(value).__name__} as JSON. Save a model that holds a module with that module's own tools, "
        "such as equinox.tree_serialise_leaves(path, fit.model)."
    )


def read_json(path: str | os.PathLike[str], what: str, newest_format: int) -> dict[str, Any]:
    """Read a file of ours, and check its format number."""
    try:
        content = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    except ValueError:
        raise InputError(f"{path} is not a {what}: it is not complete JSON.") from None
    if not isinstance(content, dict) or not isinstance(content.get("format"), int):
        raise InputError(f"{path} is not a {what}: it has no format number.")
    if content["format"] > newest_format:
        raise InputError(f"{path} has format {content['format']}, from a newer recjax. Upgrade recjax to read it.")
    return from_plain(content)
