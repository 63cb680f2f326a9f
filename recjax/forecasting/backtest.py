"""Rolling forecasts from many origins, each made from the counts before it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from recjax.core import Array, devices, generator, whole
from recjax.data import Counts, clock, in_groups, in_periods
from recjax.data.streams import each_alone
from recjax.data.triangles import as_known
from recjax.engine.binned import noise
from recjax.engine.binned.filtering import Period
from recjax.engine.host import counts_on_host
from recjax.engine.validation import check_counts_pair
from recjax.errors import InputError, warn
from recjax.fitting.counts import fit_counts
from recjax.fitting.objective import Options
from recjax.fitting.result import Fit
from recjax.forecasting.baselines import Autoregression, last_value
from recjax.forecasting.forecast import LEVELS, MOST_HORIZON, MOST_PATHS
from recjax.forecasting.from_counts import CountEnsemble
from recjax.forecasting.hubs import hub_quantiles, of_target, period_ends, read_hub
from recjax.forecasting.scores import AUTOREGRESSION, LAST_VALUE, Backtest, sample_scores
from recjax.model import Model, hawkes, recursive
from recjax.model.variation import Reporting, Transmission
from recjax.renewal.delays import with_completeness

LEAST_HISTORY = 12  # reported periods
_GROWTH = 1.05  # of the reported periods, from one fit to the next


@devices.steered
def backtest(
    key: Array,
    counts: Counts,
    models: Mapping[str, Model] | None = None,
    *,
    start: Any = None,
    end: Any = None,
    horizon: int = 4,
    paths: int = 1000,
    fixed: Mapping[str, Any] | None = None,
    progress: Callable[[int, int], None] | None = None,
    vintages: Sequence[Counts] | None = None,
    others: Any = None,
    method: str | None = None,
    generation_time: tuple[float, float] | None = None,
) -> Backtest:
    """Forecast from the end of each reported period, using nothing later, beside two baselines.

    "last value" repeats the last count, with quantiles from past changes. "autoregression" is a seasonal
    negative-binomial one. Everything is fitted again whenever the reported periods have grown by 5%.

    Args:
        key: A JAX random key.
        models: Forms to fit as `recjax.fit` would, by name. By default "recursive" and "Hawkes".
        start, end: The first and last origin, as times or dates. By default the last two thirds of the reports.
        horizon, paths: As in `recjax.forecast`.
        fixed: Parameters to hold, in each model that has them.
        progress: Called with the number of origins done and their total.
        vintages: The counts as they stood on several dates, before revisions. The end of each is then an origin, with
            a fit of its own, and `counts` only supplies what followed. Counts with `reports` supply their own.
            Further streams inform the forecasts, and the first is scored.
        others: Forecasts of other teams in the hubs' layout, to score too: a DataFrame, a file, or a folder of files.
            Of several targets, the one with the name of the first stream is taken.
        method, generation_time: As in `recjax.fit`.

    >>> import jax, numpy as np, recjax as rj
    >>> counts = rj.Counts.from_bins(np.arange(61), np.random.default_rng(0).poisson(9, 60))
    >>> list(backtest(jax.random.key(0), counts, {}, start=50).scores().index)
    ['last value', 'autoregression']
    """
    seed = int(generator(key).integers(2**62))
    if not isinstance(counts, Counts):
        raise InputError(f"A backtest needs Counts; got {type(counts).__name__}. See Counts.from_events.")
    if counts.edges.ndim > 1:
        raise InputError("These Counts hold several series. Give one at a time.")
    counts, levels = counts_on_host(counts), np.array(LEVELS)
    horizon, paths = whole(horizon, "horizon", 1, MOST_HORIZON), whole(paths, "paths", 1, MOST_PATHS)
    if method not in (None, "renewal", "filter"):
        raise InputError(f'A backtest takes method="renewal" or "filter", or none; got {method!r}.')
    forms = {
        name: (model, Options(held, method=method, generation_time=generation_time))
        for name, (model, held) in _forms(counts, models, fixed or {}).items()
    }
    troubles = []
    if vintages is None and counts.reports is not None:
        vintages, counts = [as_known(counts, known) for known in _origins(counts, start, end)], _settled(counts)
        troubles = _stand_ins(vintages)
    if vintages is None:
        blocks = [
            (in_periods(counts, slice(block[-1])), block) for block in _blocks(counts, _origins(counts, start, end))
        ]
    else:
        blocks = [(seen, [len(seen.values)]) for seen in _vintages(counts, vintages, start, end)]
    edges = np.array([_edges_ahead(counts, seen, known, horizon) for seen, block in blocks for known in block])
    observed, size = _observed(counts, edges), len(counts.groups or [None])
    theirs = {} if others is None else _others(counts, others, edges, [*forms, LAST_VALUE, AUTOREGRESSION])
    quantiles = {name: np.full((*observed.shape, len(levels)), np.nan) for name in (*forms, LAST_VALUE, AUTOREGRESSION)}
    sampled = {name: np.full((*observed.shape, 2), np.nan) for name in (*forms, AUTOREGRESSION)}
    fits: dict[str, Fit] = {}
    failed = dict.fromkeys(forms, 0)
    done = 0
    for seen, block in blocks:
        past, values, ensembles = in_periods(seen, slice(block[0])), seen.values.reshape(-1, size).T, {}
        shift = seen.edges[block[0]] - edges[done, 0]  # from the clock of the counts to that of a vintage
        seasonal = noise.shows_season(past._replace(values=np.where(_reported(past), 0.0, np.nan)))
        waves = _waves(past, past.edges) * seasonal
        autoregressions = [Autoregression.fit(column[: block[0]], waves) for column in values]
        with jax.enable_x64(True):
            for name, (model, options) in forms.items():
                fits[name] = fit_counts(past, model, options, fits.get(name), test=False)
                ensembles[name] = CountEnsemble(jax.random.fold_in(key, block[0]), fits[name], seen, block[0])
                failed[name] += not fits[name].converged
            for known in block:
                ahead = edges[done] + shift
                quantiles[LAST_VALUE][done] = np.stack(
                    [last_value(column[:known], horizon, levels) for column in values], axis=1
                )
                for name in sampled:
                    random = np.random.default_rng([seed, known, 1])
                    if name == AUTOREGRESSION:
                        waves = _waves(seen, ahead) * seasonal
                        each = [
                            own.paths(random, column[:known], waves, paths)
                            for own, column in zip(autoregressions, values, strict=True)
                        ]
                        samples = np.stack(each, axis=-1)
                    else:
                        samples = ensembles[name].paths(jax.random.fold_in(key, known), known, ahead, paths).streams[0]
                    quantiles[name][done] = np.moveaxis(
                        np.quantile(samples, levels, axis=0, method="inverted_cdf"), 0, -1
                    )
                    sampled[name][done] = sample_scores(samples, observed[done])
                done += 1
                if progress is not None:
                    progress(done, len(edges))
    troubles += [
        f"{count} of {len(blocks)} fits of {name} did not converge." for name, count in failed.items() if count
    ]
    for message in troubles:
        warn(message)
    at = (slice(None), slice(None), slice(None) if counts.groups else 0)
    quantiles, sampled = ({name: table[at] for name, table in each.items()} for each in (quantiles | theirs, sampled))
    return Backtest(edges[:, 0], observed[at], levels, quantiles, tuple(troubles), counts.groups, sampled)


def _stand_ins(vintages: list[Counts]) -> list[str]:
    """Where a stream has no version as old as an origin."""
    found = []
    for each in zip(*map(each_alone, vintages), strict=True):
        if revised := sum(one.reports is None for one in each):
            name = repr(each[0].streams[0]) if each[0].streams else "the counts"
            found.append(f"At {revised} of {len(each)} origins, later values of {name} stood in for those of the day.")
    return found


def _settled(counts: Counts) -> Counts:
    """With the periods unreported of which over a hundredth may still come, so that nothing is scored on those."""
    with jax.enable_x64(True):
        share = with_completeness(recursive(1.0, 1.0, 1.0), counts).completeness[:, 0]  # type: ignore[index]
    return counts._replace(values=np.where(abs(share - 1) < 0.01, counts.values, np.nan), reports=None)


def _forms(
    counts: Counts, models: Mapping[str, Model] | None, fixed: Mapping[str, Any]
) -> dict[str, tuple[Model, dict]]:
    """Each model, with the fixed parameters that it has or that the renewal model may give it."""
    if models is None:
        models = {"recursive": recursive(1.0, 1.0, 1.0), "Hawkes": hawkes(1.0, 0.5, 1.0)}
    if not isinstance(models, Mapping) or {LAST_VALUE, AUTOREGRESSION} & models.keys():
        raise InputError(f'models must map names other than "{LAST_VALUE}" and "{AUTOREGRESSION}" to models.')
    added = {field.name for part in (Transmission, Reporting) for field in dataclasses.fields(part)} | {"spill"}
    forms, unused = {}, set(fixed)
    for name, model in models.items():
        check_counts_pair(model, counts)
        held = {entry: value for entry, value in fixed.items() if entry.partition("[")[0] in {*model.params, *added}}
        forms[name], unused = (model, held), unused - held.keys()
    if unused:
        raise InputError(f"Cannot fix {min(unused)}: none of the models has that parameter.")
    return forms


def _vintages(counts: Counts, vintages: Sequence[Counts], start: Any, end: Any) -> list[Counts]:
    """Those that end between `start` and `end`, in order, with the groups of the counts."""
    if not isinstance(vintages, Sequence) or not all(isinstance(one, Counts) for one in vintages):
        raise InputError("vintages must be a list of Counts.")
    if any(
        (one.time_unit, one.origin is None, one.groups is None)
        != (counts.time_unit, counts.origin is None, counts.groups is None)
        for one in vintages
    ):
        raise InputError(
            "The vintages and the counts must be alike in their unit of time, their dates and their groups."
        )
    first, last = (
        (-np.inf if start is None else _time(counts, start, "start")),
        (np.inf if end is None else _time(counts, end, "end")),
    )
    by_end = {_on_clock(counts, one, one.end): one for one in vintages}
    if len(by_end) < len(vintages):
        raise InputError("Two vintages end with the same period. Keep one, or add an unreported period to the later.")
    if not (kept := [counts_on_host(by_end[time]) for time in sorted(by_end) if first <= time <= last]):
        raise InputError("No vintage ends between start and end. Widen them.")
    return [in_groups(one, counts.groups) for one in kept] if counts.groups else kept


def _on_clock(counts: Counts, other: Counts, time: Array) -> float:
    return float(
        time if counts.origin is None else clock.from_dates(other.dates(time), counts.time_unit, counts.origin)
    )


def _edges_ahead(counts: Counts, seen: Counts, known: int, horizon: int) -> np.ndarray:
    """The periods after an origin, on the clock of the counts: their own, and outside them ones of typical length."""
    period, origin = np.median(np.diff(counts.edges)), _on_clock(counts, seen, seen.edges[known])
    edges = [origin]
    for _ in range(horizon):
        at = np.searchsorted(counts.edges, edges[-1] + 1e-6 * period)
        inside = 0 < at < len(counts.edges)
        if inside and abs(counts.edges[at - 1] - edges[-1]) > 1e-6 * period:
            raise InputError("The periods of a vintage are not those of the counts. Read both in the same way.")
        edges.append(counts.edges[at] if inside else edges[-1] + period)
    return np.array(edges)


def _observed(counts: Counts, edges: np.ndarray) -> np.ndarray:
    values = np.pad(counts.values.reshape(len(counts.values), -1), [(1, 1), (0, 0)], constant_values=np.nan)
    return values[np.searchsorted(counts.edges, (edges[:, 1:] + edges[:, :-1]) / 2)]


def _others(counts: Counts, others: Any, edges: np.ndarray, taken: list[str]) -> dict[str, np.ndarray]:
    if counts.origin is None:
        raise InputError("Other teams' forecasts are matched by date, and these counts have none. Give origin=.")
    table = of_target(read_hub(others), counts.streams[0] if counts.streams else None)
    ends = period_ends(edges[:, 1:], counts.time_unit, counts.origin)
    found = hub_quantiles(table, ends, counts.groups, np.array(LEVELS))
    return {f"{name} (given)" if name in taken else name: table for name, table in found.items()}


def _waves(counts: Counts, edges: np.ndarray) -> np.ndarray:
    return Period.rows(counts._replace(edges=edges, values=np.full(len(edges) - 1, np.nan))).waves


def _origins(counts: Counts, start: Any, end: Any) -> np.ndarray:
    """For each origin, the number of periods before it."""
    known = np.flatnonzero(_reported(counts)[:-1]) + 1
    if start is None:
        known = known[max(len(known) // 3, LEAST_HISTORY - 1) :]
    else:
        known = known[counts.edges[known] >= _time(counts, start, "start")]
    if end is not None:
        known = known[counts.edges[known] <= _time(counts, end, "end")]
    if not known.size:
        raise InputError(
            f"No reported period ends between start and end with {LEAST_HISTORY} reports up to it and a period after "
            "it. Widen start and end, or add data."
        )
    past = in_periods(counts, slice(known[0]))
    if _reported(past).sum() < LEAST_HISTORY or not past.total:
        raise InputError(f"The first origin needs {LEAST_HISTORY} reported periods and a case before it. Start later.")
    return known


def _time(counts: Counts, value: Any, name: str) -> float:
    return clock.moment(value, counts.time_unit, counts.origin, name)


def _blocks(counts: Counts, origins: np.ndarray) -> list[list[int]]:
    """Runs of origins that share a fit."""
    reports, blocks = np.append(0, np.cumsum(_reported(counts))), [[int(origins[0])]]
    for known in origins[1:].tolist():
        if reports[known] >= _GROWTH * reports[blocks[-1][0]]:
            blocks.append([])
        blocks[-1].append(known)
    return blocks


def _reported(counts: Counts) -> np.ndarray:
    return counts.reported.reshape(len(counts.values), -1).any(axis=1)
