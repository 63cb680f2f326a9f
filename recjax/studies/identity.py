"""What makes two studies the same study, as plain data, and how two such records differ."""

import ast
import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import inspect
import json
import textwrap
import tokenize
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import Array
from recjax.core.files import from_plain, to_plain
from recjax.data import Counts, Events
from recjax.fitting.result import Fit
from recjax.model import Model
from recjax.model.description import describe
from recjax.version import __version__

_LISTED = 16  # longer arrays are recorded by their digest
# Fields of data that are left out when None, as in older checkpoints.
_OPTIONAL = ("group", "groups", "population", "reports", "imported", "known_at", "streams", "further")
_INNER = ("layout", "maximum", "completeness")
_ABSENT = "not given"
# Labels of data. They change no replicate, and may change with an upgrade.
_LABELS = ("notes", "centre", "resolution", "line_list", "total_name")


def identify(key: Array, function: Callable[..., Any], settings: Mapping[str, Any], **more: Any) -> dict[str, Any]:
    """Everything that decides the replicates and can be written down. No part of it changes with an upgrade."""
    record = {
        "seed": np.asarray(jax.random.key_data(key)).tolist(),
        "precision": jnp.result_type(float).name,
        "function": function,
        "settings": settings,
    }
    return from_plain(json.loads(json.dumps(to_plain(_plain(record | more)))))


def environment(device: Any) -> dict[str, str]:
    """What may change a replicate though the study is the same."""
    libraries = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib")}
    return {"recjax": __version__} | libraries | {"device": device.device_kind}


def differences(stored: Any, current: Any, name: str = "") -> Iterator[str]:
    """A phrase for each entry that differs."""
    if isinstance(stored, dict) and isinstance(current, dict):
        labels = _LABELS if {"time_unit", "origin"} <= stored.keys() else ()
        for key in [key for key in stored | current if key not in labels]:
            inner = f"{name}.{key}" if name else key
            yield from differences(stored.get(key, _ABSENT), current.get(key, _ABSENT), inner)
    elif stored != current and repr(stored) != repr(current):  # the second test lets NaN equal NaN
        yield f"{name.removeprefix('settings.')} was {stored} and is now {current}"


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Model):
        return _plain(describe(value))
    if isinstance(value, Mapping):
        return {str(name): _plain(item) for name, item in value.items()}
    if isinstance(value, functools.partial):
        return _plain({"function": value.func, "args": value.args, "keywords": value.keywords})
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        if isinstance(value, Events | Counts | Fit):
            fields = {
                name: item
                for name, item in fields.items()
                if name not in _INNER and not (item is None and name in _OPTIONAL)
            }
        return {name: _plain(item) for name, item in fields.items() if not name.startswith("_")}
    if hasattr(value, "dtype") and hasattr(value, "shape") and not isinstance(value, type):
        is_key = isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key)
        return _plain(np.asarray(jax.random.key_data(value) if is_key else value).tolist())
    if isinstance(value, list | tuple | range):
        items = [_plain(item) for item in value]
        return items if len(items) <= _LISTED else f"{len(items)} values ({_digest(json.dumps(items))})"
    return _code(value) if callable(value) else type(value).__name__


def _code(function: Any) -> dict[str, str]:
    """A function's name, and a digest of its source without comments or layout.

    recjax's own functions go by name alone, so that they survive an upgrade.
    """
    found = {"name": getattr(function, "__name__", type(function).__name__)}
    ours = (getattr(function, "__module__", None) or "").partition(".")[0] == "recjax"
    if not ours and found["name"] != "<lambda>":  # the source of a lambda is the whole line around it
        with contextlib.suppress(OSError, TypeError, SyntaxError, tokenize.TokenError):
            found["source"] = _digest(_spelled(ast.parse(textwrap.dedent(inspect.getsource(function)))))
    return found


def _spelled(node: Any) -> str:
    """A syntax tree as text. Unlike `ast.dump`, it leaves out the empty fields that new Pythons add."""
    if isinstance(node, ast.AST):
        fields = [_spelled(item) for _, item in ast.iter_fields(node) if item is not None and item != []]
        return f"{type(node).__name__}({' '.join(fields)})"
    return f"[{' '.join(map(_spelled, node))}]" if isinstance(node, list) else repr(node)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]
