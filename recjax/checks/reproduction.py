"""The reproduction number over time."""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri

from recjax.core import Array, checked_levels, constant, devices, is_traced
from recjax.core.compiling import array_module, compiled, module_of
from recjax.data import Counts, clock
from recjax.data.counts import padded
from recjax.errors import InputError, warn
from recjax.fitting.basis import basis_of, ensemble_of
from recjax.fitting.posterior import Solution
from recjax.fitting.result import Fit
from recjax.fitting.sampling import Draws
from recjax.model import Model, belongs, over_groups
from recjax.model.variation import gamma_delay, term
from recjax.renewal.delays import with_completeness

if TYPE_CHECKING:
    import pandas as pd

_GROWTH = np.sinh(np.linspace(-2.5, 2.5, 201))  # log growth in a mean delay, at which R is tabulated
_MOST_AHEAD = 32  # periods


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Reproduction:
    """What `recjax.reproduction_number` returns. Arrays have an axis of periods, and with groups a last one for those.

    R is the number of local cases expected in the period for each case that is infectious there, as in EpiEstim. So it
    is above 1 just when cases grow, unless imported ones are known.
    With `hindsight`, the default, it is smoothed: it uses all reports. Without, it is filtered: it uses those so far.
    It is dated as the counts are; or by infection, if the fit has an `incubation`.

    Attributes:
        edges, groups, time_unit, origin: Those of the counts.
        warnings: Everything to beware of, in words.
        next_r: For each group, the median R that is forecast for the next mean delay; None from a `Solution`.
    """

    edges: np.ndarray
    groups: tuple[str, ...] | None
    time_unit: str | None
    origin: str | None
    warnings: tuple[str, ...]
    _logs: np.ndarray  # by hindsight: the mean and the standard deviation of log R
    _table: tuple[np.ndarray, np.ndarray]  # rising log R, and the growth rate at each
    next_r: np.ndarray | None

    def quantile(self, levels: ArrayLike = (0.05, 0.5, 0.95), *, hindsight: bool = True) -> np.ndarray:
        """Quantiles of R, with the shape of `levels` in front."""
        mean, deviation = self._logs[int(hindsight)]
        scores = ndtri(checked_levels(levels))[(..., *[None] * mean.ndim)]
        return module_of(mean).exp(mean + scores * deviation)

    def growth_rate(self, levels: ArrayLike = (0.05, 0.5, 0.95), *, hindsight: bool = True) -> np.ndarray:
        """Quantiles of the growth in log cases per unit of time that R implies, by the equation of Euler and Lotka."""
        xp = module_of(self._logs)
        return xp.interp(xp.log(self.quantile(levels, hindsight=hindsight)), *self._table)

    def rising(self, *, hindsight: bool = True) -> np.ndarray:
        """The probability that R is above 1."""
        mean, deviation = self._logs[int(hindsight)]
        cdf: Any = jax.scipy.special.ndtr if is_traced(mean) else ndtr
        return cdf(mean / deviation)

    def to_frame(self, levels: ArrayLike = (0.05, 0.5, 0.95), *, hindsight: bool = True) -> pd.DataFrame:
        """A row for each period and group: `start`, `end`, quantiles such as `q0.05`, `growth_rate` and `rising`."""
        import pandas as pd

        edges = self.edges if self.origin is None else clock.to_dates(self.edges, self.time_unit, self.origin)
        chances, size = checked_levels(levels).ravel(), len(self.groups or [None])
        columns = {f"q{level:g}": self.quantile(level, hindsight=hindsight) for level in chances}
        columns |= {
            "growth_rate": self.growth_rate(0.5, hindsight=hindsight),
            "rising": self.rising(hindsight=hindsight),
        }
        front = {} if self.groups is None else {"group": np.repeat(self.groups, len(edges) - 1)}
        front |= {"start": np.tile(edges[:-1], size), "end": np.tile(edges[1:], size)}
        return pd.DataFrame(front | {name: column.T.ravel() for name, column in columns.items()})

    def __repr__(self) -> str:
        groups = f", {len(self.groups)} groups" if self.groups else ""
        return f"Reproduction({len(self.edges) - 1} periods{groups})"


@devices.steered
def reproduction_number(fit: Fit | Draws | Solution, counts: Counts | None = None) -> Reproduction:
    """R in each period, with the uncertainty of the latent transmission and of the parameters.

    R rests on the generation time, which counts show only roughly. Give `generation_time` to the fit if you know it.

    Args:
        fit: Or the draws of `recjax.sample`, which then replace the fit's own. Or a `Solution`, as in
            `recjax.forecast`.
        counts: By default those that were fitted.

    >>> import recjax as rj
    >>> counts = rj.Counts.from_bins(range(13), [5, 8, 12, 19, 30, 44, 58, 60, 49, 35, 22, 14])
    >>> found = reproduction_number(rj.fit(counts, generation_time=(2.0, 1.0)))
    >>> found.quantile([0.05, 0.5, 0.95]).shape, found.rising()[[2, -1]].round().tolist()
    ((3, 12), [1.0, 0.0])
    """
    fit, counts, found = basis_of(fit, counts, "R", Counts)
    if isinstance(fit, Fit) and fit.method != "renewal" and fit.details.get("overdispersion"):
        raise InputError('R needs a fit by method="renewal" where transmission varies. Fit the counts with that.')
    length = len(counts.values)
    with jax.enable_x64(True):
        lags = np.ones(1)
        longer = counts
        if isinstance(fit, Fit):  # whose R is also projected, for a date of infection and for the trend ahead
            lags = _lags(fit.model, counts)
            ahead = int(np.clip(np.round(fit.mean_delay / np.median(np.diff(counts.edges))), 1, _MOST_AHEAD))
            longer = padded(with_completeness(fit.model, counts), length + max(len(lags), ahead))
        ensemble = ensemble_of(fit, longer)
        means, variances = ensemble.log_r()
        table = _growth_table(ensemble.mapping.template)
    xp = array_module(means)
    mean = means.mean(axis=0)
    variance = variances.mean(axis=0) + means.var(axis=0) + 1e-12
    projected = np.exp(mean[1, length : length + ahead].mean(axis=0)) if isinstance(fit, Fit) else None
    if len(lags) > 1:
        mean, variance = _by_infection(mean, variance, lags)
    logs = xp.stack([mean, xp.sqrt(variance)], axis=1)[:, :, :length].reshape(2, 2, *counts.values.shape)
    if isinstance(fit, Fit) and any(belongs(name, fit.model.kernel) for name in fit.free):
        found.append(
            f"R rests on a generation time of {fit.mean_delay:.3g} {counts.time_unit or 'time unit'}s that was fitted "
            "to the counts. A longer one would put R further from 1. Give generation_time if you know it."
        )
    for message in found:
        warn(message)
    return Reproduction(
        counts.edges, counts.groups, counts.time_unit, counts.origin, tuple(found), logs, table, projected
    )


def _lags(model: Model, counts: Counts) -> np.ndarray:
    """The share of a period's infections that are counted in it, and in each later one."""
    if (incubation := term(model.reporting, "incubation", None)) is None:
        return np.ones(1)
    period, (mean, deviation) = np.median(np.diff(counts.edges)), incubation
    ends = np.arange(np.ceil((mean + 4 * deviation) / period) + 2)[:, None] + (np.arange(16) + 0.5) / 16
    shares = np.diff(np.mean(gamma_delay(incubation, "incubation").cdf(period * ends), axis=1), prepend=0.0)
    return shares / shares.sum()


def _by_infection(mean: np.ndarray, variance: np.ndarray, lags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log R one mean incubation later. It is as uncertain again as it varies over the incubation's spread."""
    mean, variance = (np.lib.stride_tricks.sliding_window_view(each, len(lags), axis=1) for each in (mean, variance))
    at = np.maximum(1 - abs(np.arange(len(lags)) - np.arange(len(lags)) @ lags), 0)
    return mean @ at, variance @ at + (mean - (mean @ at)[..., None]) ** 2 @ lags


@compiled
def _growth_table(model: Model) -> tuple[Array, Array]:
    delay = jnp.mean(over_groups(model, lambda one: one.kernel.mean()))
    lags, rates = jnp.asarray(np.linspace(0, 12, 481)) * delay, constant(_GROWTH) / delay
    masses = over_groups(model, lambda one: jnp.diff(one.kernel.cdf(lags[1:]), prepend=0.0))
    masses = masses.reshape(-1, len(lags) - 1).mean(axis=0)
    return -jnp.log(jnp.exp(-rates[:, None] * (lags[1:] + lags[:-1]) / 2) @ (masses / masses.sum())), rates
