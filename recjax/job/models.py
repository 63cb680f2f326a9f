"""From the flat keys under `model` to a `Model`."""

import dataclasses
from typing import Any

import recjax as rj
from recjax.model.model import ROLES
from recjax.model.part import Part


def build_model(options: dict[str, Any], data: rj.Events | rj.Counts | None) -> rj.Model:
    """Each part takes the keys that are named like its fields."""
    parts: dict[str, Any] = {}
    for role, kind in {role: Part.registry[options.pop(role)] for role in ROLES if role in options}.items():
        parts[role] = kind(**{f.name: options.pop(f.name) for f in dataclasses.fields(kind) if f.name in options})
    return rj.Model(**parts)
