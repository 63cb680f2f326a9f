"""The scores of forecasts against what followed."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from recjax.core import whole
from recjax.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

LAST_VALUE, AUTOREGRESSION = "last value", "autoregression"
_SMOOTHING = 10.0  # samples' worth of a wide negative binomial, so that no count has a probability of 0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """What `recjax.backtest` returns.

    Attributes:
        origins: Shape (origins,). The times at which the forecasts were made, each the end of a reported period.
        observed: Shape (origins, horizon). What followed; NaN if unreported or past the end, and then not scored.
            With groups, this and the other arrays have an axis for them after the horizon.
        levels: The 23 quantile levels of the forecast hubs.
        quantiles: For each forecaster by name, shape (origins, horizon, levels). NaN where another team made none.
        warnings: Everything to beware of, in words.
        groups: Their names, or None.
        sampled: For each forecaster that simulates, the log score and the ranked probability score on a last axis.
    """

    origins: np.ndarray
    observed: np.ndarray
    levels: np.ndarray
    quantiles: dict[str, np.ndarray]
    warnings: tuple[str, ...]
    groups: tuple[str, ...] | None = None
    sampled: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)

    def interval_scores(self, name: str) -> np.ndarray:
        """The weighted interval score of each forecast, shaped like `observed`, in cases. Lower is better.

        It is twice the mean quantile loss over `levels`, as in Bracher, Ray, Gneiting and Reich (2021).
        """
        if name not in self.quantiles:
            raise InputError(f"There is no forecaster {name!r}. There are {', '.join(self.quantiles)}.")
        errors = self.observed[..., None] - self.quantiles[name]
        return 2 * np.mean(errors * (self.levels - (errors < 0)), axis=-1)

    def scores(self, horizon: int | None = None, *, baseline: str = LAST_VALUE) -> pd.DataFrame:
        """A row for each forecaster, over all horizons or at one.

        The columns are `wis`, `relative_wis` (to the `baseline`'s, on the forecasts that both made), `absolute_error`
        (of the median), `coverage_50` and `coverage_90` (of closed intervals), the number of `forecasts`, and for those
        that simulate, `log_score` and the ranked probability score `rps`.
        """
        import pandas as pd

        steps, theirs, rows = np.arange(self.observed.shape[1]), self.interval_scores(baseline), {}
        chosen = steps >= 0 if horizon is None else steps + 1 == whole(horizon, "horizon", 1, len(steps))
        for name, quantiles in self.quantiles.items():
            own = self.interval_scores(name)
            scored = ~np.isnan(own) & chosen.reshape(-1, *[1] * (own.ndim - 2))
            truth, at, both = (
                self.observed[scored],
                dict(zip(self.levels.tolist(), quantiles[scored].T, strict=True)),
                scored & ~np.isnan(theirs),
            )
            log, ranked = self.sampled[name][scored].T if name in self.sampled else np.full((2, len(truth)), np.nan)
            each = {
                "wis": own[scored],
                "absolute_error": np.abs(truth - at[0.5]),
                "coverage_50": (at[0.25] <= truth) & (truth <= at[0.75]),
                "coverage_90": (at[0.05] <= truth) & (truth <= at[0.95]),
            }
            with np.errstate(all="ignore"):
                means = pd.DataFrame(each | {"log_score": log, "rps": ranked}).mean().to_dict()
                rows[name] = means | {"relative_wis": own[both].sum() / theirs[both].sum(), "forecasts": len(truth)}
        return pd.DataFrame.from_dict(rows, orient="index")[
            ["wis", "relative_wis", *list(each)[1:], "forecasts", "log_score", "rps"]
        ]

    def __repr__(self) -> str:
        return f"Backtest({len(self.origins)} origins, horizon {self.observed.shape[1]}: {', '.join(self.quantiles)})"


def sample_scores(samples: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The log score and the ranked probability score, on a new last axis, from samples on the first."""
    from scipy import stats

    count, truth = len(samples), np.nan_to_num(observed)
    ordered = np.sort(samples, axis=0)
    ranked = (
        np.abs(ordered - truth).mean(axis=0) - np.tensordot(2 * np.arange(count) - count + 1, ordered, 1) / count**2
    )
    # Large counts are seldom hit exactly, so their neighbours stand in for them.
    spread, centre = (
        ordered[3 * count // 4] - ordered[count // 4],
        np.minimum(ordered, ordered[-1 - count // 100]).mean(axis=0) + 0.1,
    )
    reach = np.minimum(np.floor(spread / 10), truth)
    hits = np.sum(np.abs(ordered - truth) <= reach, axis=0) / (2 * reach + 1)
    wide = stats.nbinom.logpmf(truth, 0.5, 0.5 / (0.5 + centre))
    with np.errstate(divide="ignore"):
        log = np.log(count + _SMOOTHING) - np.logaddexp(np.log(hits), np.log(_SMOOTHING) + wide)
    return np.where(np.isnan(observed)[..., None], np.nan, np.stack([log, ranked], axis=-1))
