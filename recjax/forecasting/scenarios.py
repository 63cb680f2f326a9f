"""A change in transmission from a date, and the common random numbers that set it beside the baseline."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from recjax.core import as_finite
from recjax.data import Counts, clock
from recjax.errors import InputError
from recjax.model import Model
from recjax.model.variation import gamma_delay, term

Changes = list[tuple[float, float]]  # times on the data's clock, and the factor on transmission from each on
_NORMAL = 1e6  # the variance from which a count's quantiles are those of the normal law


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


class Tape:
    """Draws like a NumPy generator. After `rewind`, it repeats each draw at the same quantile of the law then asked."""

    def __init__(self, random: np.random.Generator) -> None:
        self._random, self._played, self._left = random, [], None  # type: ignore[var-annotated]

    def rewind(self) -> None:
        """Play the draws so far again."""
        self._left, self._played = self._played[::-1], []  # type: ignore[assignment]

    def __getattr__(self, name: str) -> Any:
        def draw(*arguments: Any) -> np.ndarray:
            if self._left is None:
                self._played.append((list(map(np.copy, arguments)), getattr(self._random, name)(*arguments)))
                return self._played[-1][1]
            before, drawn = self._left.pop()
            return drawn if name in ("random", "standard_normal") else self._moved(name, drawn, before, arguments)

        return draw

    def _moved(self, name: str, drawn: np.ndarray, before: Any, now: Any) -> np.ndarray:
        from scipy import stats  # a slow import

        before, now = (np.broadcast_arrays(*each) for each in (before, now))
        differs, found = np.any(np.not_equal(before, now), axis=0), drawn.copy()
        law = getattr(stats, name.replace("binomial", "binom"))
        old, new, value = *(law(*(one[differs] for one in each)) for each in (before, now)), drawn[differs]
        with np.errstate(all="ignore"):
            level = old.cdf(value)
            if name != "gamma":
                level -= self._random.random(value.shape) * old.pmf(value)
            level = np.clip(np.nan_to_num(level, nan=0.5), 1e-12, 1 - 1e-12)
            exact = (name == "gamma") | (new.var() < _NORMAL)
            moved = np.round(new.mean() + new.std() * stats.norm.ppf(level))
            moved[exact] = law(*(one[differs][exact] for one in now)).ppf(level[exact])
        found[differs] = moved
        return found
