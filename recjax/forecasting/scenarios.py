"""A change in transmission from a date."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from recjax.core import as_finite
from recjax.data import Counts, clock
from recjax.errors import InputError
from recjax.model import Model
from recjax.model.variation import gamma_delay, term

Changes = list[tuple[float, float]]  # times on the data's clock, and the factor on transmission from each on


def checked_changes(scenario: Any, counts: Counts, end: float) -> Changes:
    """In order of time. `end` is that of the forecast."""
    if not isinstance(scenario, Mapping) or not scenario:
        raise InputError(f'scenario must pair dates with factors, as in {{"2025-05-10": 0.6}}; got {scenario!r}.')
    changes = sorted(
        (clock.moment(when, counts.time_unit, counts.origin, "A scenario's date"), float(as_finite(by, "scenario", 0)))
        for when, by in scenario.items()
    )
    if any(factor < 0 for _, factor in changes):
        raise InputError("A scenario multiplies transmission, so 0.6 is a cut by 40%. Give no factor below 0.")
    if not counts.edges[-2] <= changes[0][0] <= changes[-1][0] < end:
        first, last = (counts.end, end) if counts.origin is None else counts.dates([counts.end, end]).astype("M8[D]")
        raise InputError(
            f"A scenario's dates must lie in the forecast, from {first} to before {last}. Change them or the horizon. "
            "A change that the counts have seen is part of the fit."
        )
    return changes


def factors(changes: Changes, model: Model, edges: np.ndarray) -> np.ndarray:
    """The mean factor in each period. A change reaches the counts after the model's incubation, if it has one."""
    times, values = np.transpose(changes)
    since = (edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(28) + 0.5) / 28)[..., None] - times
    reached = since > 0
    if (incubation := term(model.reporting, "incubation", None)) is not None:
        reached = reached * np.asarray(gamma_delay(incubation, "incubation").cdf(np.maximum(since, 1e-30)))
    return np.maximum(1 + reached.mean(axis=1) @ np.diff(values, prepend=1.0), 0.0)
