"""A saved fit of an earlier format, as the present one has it."""

from typing import Any

from recjax.fitting.doubts import Doubt

FORMAT = 4

_FLAGS = {"transmission": "iterated", "reporting": "thinned"}  # that chose between filters in format 3
_OPENINGS = {"The fit is contradicted": Doubt.CONTRADICTED, "The last counts fall well short": Doubt.INCOMPLETE_END}


def upgraded(content: dict[str, Any]) -> dict[str, Any]:
    """Nothing is lost: a field that the model no longer has moves to `details["retired"]`."""
    if content["format"] < 2:
        content = {"centre": None, "groups": None} | content
    if content["format"] < 4:
        content["doubts"] = [_doubt(text) for text in content["warnings"]]
        for role, flag in _FLAGS.items():
            if flag in content["model"].get(role, {}):
                content["details"].setdefault("retired", {})[flag] = content["model"][role].pop(flag)
    return content


def _doubt(warning: str) -> Doubt:
    """Earlier formats had no codes. Only these two decide anything."""
    return next((doubt for opening, doubt in _OPENINGS.items() if warning.startswith(opening)), Doubt.OTHER)
