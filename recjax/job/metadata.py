"""The file in which a hub asks a team to describe its model, and the hub's rules for their names."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from recjax.errors import InputError


class Metadata(NamedTuple):
    """`schema` is empty where the hub has none. `team` is a team and its model, such as ABC-recjax."""

    schema: dict[str, Any]
    team: str

    @classmethod
    def of(cls, hub: Path, team: str) -> Metadata:
        """Names that the hub would refuse are refused here."""
        if not re.fullmatch(r"[\w+]+-[\w+]+", team, re.ASCII):
            raise InputError("A hub's file is named after a team and its model. Add one, such as team=ABC-recjax.")
        path = hub / "hub-config" / "model-metadata-schema.json"
        try:
            found = cls(json.loads(path.read_text("utf-8")) if path.exists() else {}, team)
            faults = [fault for key, name in found._names().items() for fault in _faults(key, name, found._rules(key))]
            found.stub()
        except (OSError, ValueError, TypeError, AttributeError, LookupError, re.error) as error:
            raise InputError(f"Cannot use hub-config/{path.name} in {hub}: {error}") from None
        if faults:
            raise InputError(f"The hub would refuse team={team}: {'; '.join(faults)}. Choose another name.")
        return found

    def stub(self) -> str:
        """YAML with the required fields. All but the names are null, so the hub refuses it until it is filled in."""
        either = self.schema.get("oneOf") or self.schema.get("anyOf") or [{}]
        lines = []
        for key in dict.fromkeys([*self.schema.get("required", ()), *either[0].get("required", ())]):
            if key not in self._names():
                words = "".join(letter if letter.isprintable() else " " for letter in _described(self._rules(key)))
                lines.append(f"# {words}\n" * bool(words))
            lines.append(yaml.safe_dump({key: self._names().get(key)}))
        return "".join(lines)

    def _names(self) -> dict[str, str]:
        return dict(zip(("team_abbr", "model_abbr", "model_id"), (*self.team.split("-"), self.team), strict=True))

    def _rules(self, key: str) -> dict[str, Any]:
        return self.schema.get("properties", {}).get(key, {})


def _faults(key: str, name: str, rules: dict[str, Any]) -> list[str]:
    broken = {
        f"must match {rules.get('pattern')}": not re.search(rules.get("pattern", ""), name),
        f"may have at most {rules.get('maxLength')} characters": len(name) > rules.get("maxLength", len(name)),
        f"needs at least {rules.get('minLength')} characters": len(name) < rules.get("minLength", 0),
        f"must be one of {rules.get('enum')}": name not in rules.get("enum", [name]),
    }
    return [f"its {key} {name!r} {rule}" for rule, is_broken in broken.items() if is_broken]


def _described(rules: dict[str, Any]) -> str:
    """What a field should hold, in words."""
    parts = [rules.get("description", "").rstrip(".")]
    if "enum" in rules:
        parts.append(f"One of {', '.join(map(str, rules['enum']))}")
    if "maxLength" in rules:
        parts.append(f"At most {rules['maxLength']} characters")
    if rules.get("type") == "boolean":
        parts.append("true or false")
    if rules.get("type") == "array":
        item = rules.get("items", {})
        fields = ", ".join(item.get("required") or item.get("properties", ()))
        parts.append("A list" + f", each with {fields}" * bool(fields))
    return ". ".join(filter(None, parts))
