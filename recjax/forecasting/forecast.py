"""The front door for forecasts."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from recjax.core import Array, as_finite, check_key, checked_levels, devices, generator, is_staged, is_traced, whole
from recjax.core.compiling import array_module, module_of
from recjax.data import Counts, Events, clock
from recjax.data.groups import positions
from recjax.data.streams import PER, position
from recjax.engine.host import single_series
from recjax.engine.summation.cells import cell_edges
from recjax.engine.validation import check_window, is_plain
from recjax.errors import InputError, first_few, warn
from recjax.fitting.basis import basis_of
from recjax.fitting.posterior import Solution
from recjax.fitting.result import Fit
from recjax.fitting.sampling import Draws
from recjax.forecasting.from_counts import CountEnsemble, Paths
from recjax.forecasting.from_events import event_paths
from recjax.forecasting.hubs import hub_table, period_ends
from recjax.forecasting.scenarios import checked_changes, factors
from recjax.model import Model
from recjax.model.variation import term

if TYPE_CHECKING:
    import pandas as pd

# The 23 levels that the influenza and COVID-19 forecast hubs ask for.
LEVELS = (0.01, 0.025, *(round(0.05 * step, 2) for step in range(1, 20)), 0.975, 0.99)
MOST_PATHS, MOST_HORIZON = 100_000, 1000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What `recjax.forecast` and `recjax.nowcast` return.

    Attributes:
        edges: Shape (periods + 1,). Those of a forecast start at the end of the data.
        samples: Simulated counts of shape (paths, periods), or (paths, periods, groups). Under the plain model, a path
            that runs away is infinite from there on.
        time_unit, origin: Those of the data.
        warnings: Everything to beware of, in words.
        groups: Their names, or None. With groups, every array of periods has a last axis for them.
        total_name: The label that the data gave to the groups' total, or None.
        map: For a model in the plane, the events expected over the whole horizon in each cell, by x and then y.
        cell_edges: Shape (2, cells + 1): those cells' edges in x and in y.
        baseline: Under a scenario, the forecast without it. Each path has the same random numbers in both.
        streams: Their names, or None. `samples` are of the first; see `stream`.
        reproduction: Under the renewal model, R along each path, with the shape of `samples`; or None.
    """

    edges: np.ndarray
    samples: np.ndarray
    time_unit: str | None
    origin: str | None
    warnings: tuple[str, ...]
    groups: tuple[str, ...] | None = None
    total_name: str | None = None
    map: np.ndarray | None = None
    cell_edges: np.ndarray | None = None
    baseline: Forecast | None = None
    _due: np.ndarray | None = None  # by path, edge and group: minus the log-probability of no further infection
    streams: tuple[str, ...] | None = None
    _further: tuple[Forecast, ...] = ()
    _weights: np.ndarray | None = None  # of a proportion: each group's in the mean that stands for their total
    reproduction: np.ndarray | None = None

    @property
    def mean(self) -> np.ndarray:
        """The mean count of each period."""
        return self.samples.mean(axis=0)

    def quantile(self, levels: ArrayLike = LEVELS) -> np.ndarray:
        """Quantiles of shape `levels.shape + (periods,)`. By default the 23 that forecast hubs ask for."""
        ranks = np.ceil(checked_levels(levels) * len(self.samples) - 1e-9).astype(int)
        return module_of(self.samples).sort(self.samples, axis=0)[np.maximum(ranks - 1, 0)]

    def exceedance(self, threshold: float) -> np.ndarray:
        """The probability of more than `threshold` cases in each period. For totals or peaks, use `samples`."""
        return (self.samples > as_finite(threshold, "threshold", 0)).mean(axis=0)

    def stream(self, name: str) -> Forecast:
        """The forecast of one stream, along the same paths. A proportion lies between 0 and 1."""
        found = (self, *self._further)[position(name, self.streams)]
        baseline = self.baseline and self.baseline.stream(name)
        return dataclasses.replace(found, streams=(name,), baseline=baseline, _further=())

    def cumulative(self) -> Forecast:
        """The running totals of each path, from the first of these periods."""
        return self._changed(Forecast.cumulative, samples=self.samples.cumsum(axis=1))

    def _changed(self, change: Callable[[Forecast], Forecast], **fields: Any) -> Forecast:
        """With these fields, and with the same `change` to the baseline and the further streams."""
        baseline, further = self.baseline and change(self.baseline), tuple(map(change, self._further))
        return dataclasses.replace(self, baseline=baseline, _further=further, **fields)

    def over(self) -> np.ndarray:
        """At each of the `edges`, the probability that the outbreak is over: its chains of infection have all ended.

        Those are the chains of the cases reported so far. A new introduction may still start another outbreak. It
        needs a forecast of counts by the renewal model.
        """
        if self._due is None:
            raise InputError('Whether an outbreak is over takes recjax.forecast, from a fit by method="renewal".')
        xp = module_of(self._due)
        ended = xp.maximum.accumulate(xp.exp(-self._due).mean(axis=0), axis=0)  # what has ended stays so
        return ended[:, slice(None) if self.samples.ndim > 2 else 0]

    def of(self, group: str | None = None) -> Forecast:
        """The forecast of one group; by default, of their total. That of a proportion is weighted by their sizes."""
        if self.groups is None:
            if group is not None:
                raise InputError("This forecast has no groups. Leave out the name.")
            return self
        chosen = slice(None) if group is None else positions([str(group)], self.groups)
        own = self.samples[..., chosen]
        return self._changed(
            lambda other: other.of(group),
            samples=own.sum(axis=-1) if self._weights is None else np.average(own, -1, self._weights[chosen]),
            groups=None,
            reproduction=None if group is None or self.reproduction is None else self.reproduction[..., chosen][..., 0],
            map=self.map if group is None else None,
            _due=None if self._due is None else self._due[..., chosen].sum(axis=-1, keepdims=True),
        )

    def dates(self, times: ArrayLike | None = None) -> np.ndarray:
        """The edges, or any other `times`, as `datetime64`. Needs `origin`."""
        return clock.to_dates(self.edges if times is None else times, self.time_unit, self.origin)

    def to_frame(self, levels: ArrayLike = (0.05, 0.25, 0.5, 0.75, 0.95)) -> pd.DataFrame:
        """A row for each period: `start`, `end` (where the next starts), `mean`, and quantiles such as `q0.05`.

        With groups there is a row for each of those too, named in `group`.
        """
        import pandas as pd

        if self.groups is not None:
            frames = {name: self.of(name).to_frame(levels) for name in self.groups}
            return pd.concat(frames, names=["group", None]).reset_index("group").reset_index(drop=True)
        edges, levels = self.edges if self.origin is None else self.dates(), checked_levels(levels).ravel()
        quantiles = {f"q{level:g}": row for level, row in zip(levels, self.quantile(levels), strict=True)}
        return pd.DataFrame({"start": edges[:-1], "end": edges[1:], "mean": self.mean} | quantiles)

    def to_hubverse(
        self,
        location: str = "all",
        target: str = "inc cases",
        levels: ArrayLike = LEVELS,
        *,
        reference_date: Any = None,
    ) -> pd.DataFrame:
        """The hubs' quantile layout; write it with `.to_csv(path, index=False)`.

        `target_end_date` is a period's last day. Periods that are not whole days give their end as a time, or without a
        calendar as a number. Text that a spreadsheet would run as a formula, such as "=1+1", is refused;
        a group with such a name gets an apostrophe before it.

        Args:
            location: The label of one series, or of the groups' total. That is written if it is given here or was in
                the data.
            reference_date: The end of the period with `horizon` 0; earlier periods than -1 are left out. By default,
                with groups, it is the first period's. For one series it is the data's last day, so horizons start at 1.
        """
        levels, grouped = checked_levels(levels).ravel(), self.groups is not None
        series = {location: self} if self.groups is None else {name: self.of(name) for name in self.groups}
        if grouped and (total := self.total_name if location == "all" else location):
            if total in series:
                raise InputError(
                    f"location labels the total of the groups, and {total!r} is one of them. Leave it out."
                )
            series[total] = self.of()
        quantiles = {name: one.quantile(levels) for name, one in series.items()}
        ends = period_ends(self.edges, self.time_unit, self.origin)
        return hub_table(quantiles, ends, levels, target, reference_date, grouped)

    def __repr__(self) -> str:
        paths, periods = self.samples.shape[:2]
        groups = f"{len(self.groups)} groups, " if self.groups else ""
        return f"Forecast({periods} periods, {groups}{paths} paths, warnings={len(self.warnings)})"


def first_periods(found: Forecast, periods: int) -> Forecast:
    """The same paths, over a shorter horizon."""
    due = None if found._due is None else found._due[:, : periods + 1]
    kept = {"edges": found.edges[: periods + 1], "samples": found.samples[:, :periods], "_due": due}
    kept["reproduction"] = None if found.reproduction is None else found.reproduction[:, :periods]
    return found._changed(lambda other: first_periods(other, periods), **kept)


def of_counts(found: Paths, edges: np.ndarray, model: Model, counts: Counts, warnings: Sequence[str]) -> Forecast:
    """In the shape of the counts. The paths hold a proportion as a count per million in a typical period."""
    xp = array_module((found, edges))
    shape = (*found.streams[0].shape[:2], *counts.values.shape[1:])
    labels = counts.time_unit, counts.origin, tuple(warnings), counts.groups, counts.total_name
    r = None if found.r is None else found.r.reshape(shape)
    first = Forecast(edges, found.streams[0].reshape(shape), *labels, _due=found.due, reproduction=r)
    widths = xp.diff(edges) / xp.median(xp.diff(counts.edges))
    sizes = np.ones(found.streams[0].shape[-1]) * term(model.transmission, "sizes", 1.0)
    further = []
    for name, stream, samples in zip((counts.streams or ())[1:], counts.further or (), found.streams[1:], strict=True):
        own: dict[str, Any] = {"samples": samples.reshape(shape), "streams": (name,)}
        if stream.proportion:
            own |= {"samples": xp.minimum(samples / PER / widths[:, None], 1.0).reshape(shape), "_weights": sizes}
        further.append(dataclasses.replace(first, **own))
    return dataclasses.replace(first, streams=counts.streams, _further=tuple(further))


@devices.steered
def forecast(
    key: Array,
    fit: Fit | Draws | Solution,
    data: Events | Counts | None = None,
    *,
    horizon: int = 4,
    period: float | None = None,
    paths: int = 4000,
    cells: int = 50,
    scenario: Mapping[Any, float] | None = None,
) -> Forecast:
    """Simulate forward from the end of the data, with the uncertainty of the parameters and of the latent state.

    After counts, the forecast is of future reports, with the overdispersion that the fit found.

    Args:
        key: A JAX random key.
        fit: Or the draws of `recjax.sample`, which then replace the fit's own. Or a `Solution` of counts, with
            which it works under `jit` and `vmap`, and gives no warnings.
        data: By default what was fitted. Give newer data to forecast without fitting again, or for a loaded fit.
        horizon: How many periods.
        period: Their length. By default that of the latest counts; for events, a week, day, hour or minute if the
            window holds 20 of them, and otherwise a twentieth of it.
        paths: How many futures to simulate.
        cells: For a model in the plane, the number of cells along each side of `Forecast.map`.
        scenario: After counts: dates or times, each with the factor on transmission from then on, such as
            `{"2025-05-10": 0.6}`. The forecast without it is then `Forecast.baseline`.

    >>> import jax, recjax as rj
    >>> counts = rj.Counts.from_bins(range(17), [0, 1, 4, 9, 7, 12, 8, 5, 6, 2, 3, 0, 1, 3, 8, 6])
    >>> ahead = forecast(jax.random.key(0), rj.fit(counts, rj.hawkes(1.0, 0.5, 1.0), fixed={"beta": 1.0}), horizon=3)
    >>> ahead.edges, ahead.quantile([0.05, 0.5, 0.95]).shape
    (array([16., 17., 18., 19.]), (3, 3))
    """
    check_key(key)
    fit, data, doubts = basis_of(fit, data, "this forecast")
    horizon, paths = whole(horizon, "horizon", 1, MOST_HORIZON), whole(paths, "paths", 1, MOST_PATHS)
    if period is not None and not as_finite(period, "period", 0) > 0:
        raise InputError(f"period must be above 0; got {period}.")
    edges = _future_edges(data, horizon, period)
    check_window(fit.model, edges[0], edges[-1])
    if isinstance(data, Events) and fit.details.get("overdispersion"):
        raise InputError(
            "The fit found noise in the counts, which a forecast from Events would leave out. Give Counts as data, "
            "such as Counts.from_events."
        )
    if scenario is not None and (isinstance(data, Events) or is_plain(fit.model, data)):
        raise InputError('A scenario needs Counts, and a fit by method="renewal".')

    def warnings_of(samples: np.ndarray) -> tuple[str, ...]:
        return (*doubts, *_warnings(fit, edges, samples)) if isinstance(fit, Fit) else ()

    def result_of(found: Paths) -> Forecast:
        return of_counts(found, edges, fit.model, data, warnings_of(found.streams[0]))

    with jax.enable_x64(True):
        if isinstance(data, Events):
            samples, expected = event_paths(generator(key), fit, data, edges, paths, whole(cells, "cells", 1, 1000))
            grid = None if expected is None else cell_edges(fit.model, cells)
            labels = data.time_unit, data.origin, warnings_of(samples), fit.groups
            result = Forecast(edges, samples, *labels, map=expected, cell_edges=grid)
        else:
            changes = None if scenario is None else checked_changes(scenario, data, edges[-1])
            ahead = partial(CountEnsemble(key, fit, data, len(data.values)).paths, key, len(data.values), edges, paths)
            result = result_of(ahead())
            if changes:
                result = dataclasses.replace(result_of(ahead(partial(factors, changes, fit.model))), baseline=result)
    for message in result.warnings:
        warn(message)
    return result


def _future_edges(data: Events | Counts, horizon: int, period: float | None) -> np.ndarray:
    steps = np.arange(horizon + 1)
    if isinstance(data, Counts) and is_staged(data):
        if period is not None:
            raise InputError("Under jit or vmap a forecast is in the periods of the counts. Leave out period=.")
        if is_traced(data.edges):
            return data.edges[-1] + steps * jnp.median(jnp.diff(data.edges))
    if period is None and isinstance(data, Events):
        longest, unit = float(single_series(data).layout.duration) / 20, clock.SECONDS.get(str(data.time_unit), np.nan)
        natural = (clock.SECONDS[name] / unit for name in ("week", "day", "hour", "minute"))
        period = next((length for length in natural if length <= longest), longest)
    elif period is None and isinstance(data, Counts):
        latest = np.asarray(data.edges, np.float64)[-6:]
        period = float(np.median(np.diff(latest)))
        if data.origin is not None:
            months = data.dates(latest).astype("datetime64[M]")
            if np.all(months == data.dates(latest)):
                return clock.from_dates(months[-1] + steps * (months[-1] - months[-2]), data.time_unit, data.origin)
    return float(np.max(data.end)) + steps * np.float64(period)


def _warnings(fit: Fit, edges: np.ndarray, samples: np.ndarray) -> list[str]:
    found = []
    samples = samples.reshape(*samples.shape[:2], -1).sum(axis=-1)
    if fit.unidentified:
        found.append(
            f"The fit does not identify {first_few(fit.unidentified)}, so the forecast's intervals may be too narrow."
        )
    if fit.method == "spread":
        found.append('A fit to spread counts is biased and has no overdispersion. Forecast from method="filter".')
    if (known := getattr(fit.model.transmission, "covariate_edges", None)) is not None and known[-1] < (
        edges[-2] + edges[-1]
    ) / 2:
        found.append(
            "The covariates end before the forecast does, and are held at their last values. Give further rows."
        )
    if runaway := int(np.isinf(samples[:, -1]).sum()):
        found.append(
            f"{runaway:,} of {len(samples):,} paths grow without limit and count as infinite, and so does the mean. "
            "Use the quantiles, or a shorter horizon."
        )
    elif np.any(samples.mean(axis=0) > np.quantile(samples, 0.95, axis=0) + 1):
        found.append("A few explosive paths dominate the mean. Use the quantiles, or a shorter horizon.")
    return found
