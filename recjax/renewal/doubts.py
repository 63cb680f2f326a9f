"""The doubts that are particular to a fit by the renewal model. They decide warnings, and no estimate."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from recjax.core import Array
from recjax.core.compiling import compiled
from recjax.data import Counts
from recjax.data.counts import as_table
from recjax.errors import first_few
from recjax.fitting.assembly import marked
from recjax.fitting.count_residuals import CountCheck
from recjax.fitting.doubts import Doubt
from recjax.fitting.identification import Judgement
from recjax.fitting.result import Fit
from recjax.model import Model, over_groups
from recjax.model.variation import term
from recjax.renewal import delays
from recjax.renewal.model import delay_weights

_UNUSUAL = 0.99  # the quantile of its prediction from which a last count is named
_LEAD = 0.9  # periods, from which a stream's lead is at the model's limit
_TAIL = 0.02  # the share of a delay that may lie beyond the last lag
_UNEVEN = 1.5  # a period's width over the typical one
_STEEP = 0.2  # alpha; weekly counts of a plain model whose alpha is 0.9 can give little more


def doubts(fit: Fit, counts: Counts, judgement: Judgement, check: CountCheck) -> list[str]:
    """In words."""
    period = float(np.median(np.diff(counts.edges)))
    return [
        *_of_periods(fit, counts, judgement, period),
        *_of_delays(fit, counts, period),
        *_of_lateness(fit.model, counts),
        *check.warnings,
        *_of_last_count(counts, check),
    ]


def odd_periods(counts: Counts) -> np.ndarray:
    """Which are far from the usual length, in which the model counts every delay."""
    widths = np.diff(counts.edges)
    return abs(np.log(widths / np.median(widths, axis=-1, keepdims=True))) > np.log(_UNEVEN)


def kernel_tail(model: Model, period: float) -> float:
    """The kernel's mass beyond the last lag."""
    return float(_tail(model, term(model.transmission, "lags") * period))


def _of_periods(fit: Fit, counts: Counts, judgement: Judgement, period: float) -> Iterator[str]:
    reported = ~np.isnan(as_table(counts)[1])
    if judgement.few_periods.any():
        yield Doubt.FEW_PERIODS.worded(reported=reported.any(axis=1).sum())
    if lost := marked(
        fit.free, judgement.prior_decides & ~(judgement.few_cases | judgement.unclustered | judgement.vague)
    ):
        cure = "Add data, or give the known generation_time." if set(lost) - {"alpha"} else "Add data, or fix it."
        yield Doubt.PRIOR_DECIDES.worded(names=first_few(lost), cure=cure)
    if fit.mean_delay < period / 4:
        verb = "identify" if judgement.wide_periods.any() else "follow"
        yield Doubt.WIDE_PERIODS.worded(verb=verb, period=period, unit=counts.time_unit or "time unit")
    if odd_periods(counts).any():
        yield Doubt.UNEVEN_PERIODS.worded(period=period)
    if "alpha" in fit.free and counts.groups is None and _is_steep(fit):
        yield Doubt.STEEP_ALPHA.worded(alpha=fit.params["alpha"])
    if counts.groups and (silent := np.array(counts.groups)[~reported.any(axis=0)].tolist()):
        yield Doubt.SILENT_GROUP.worded(names=first_few(list(map(repr, silent))))


def _is_steep(fit: Fit) -> bool:
    """Or so far out in its default prior that it may well be steeper."""
    objective: Any = fit.maximum and fit.maximum.objective
    return fit.params["alpha"] * max(1 / _STEEP, objective.default.precision[fit.free.index("alpha")] / 2) > 1


def _of_delays(fit: Fit, counts: Counts, period: float) -> Iterator[str]:
    """Where one has met a limit of the model."""
    if (tail := fit.details["kernel_error"]) > _TAIL:
        yield Doubt.DELAY_CUT_SHORT.worded(what=f"{tail:.1%} of the delays are")
    if not counts.further:
        return
    first, *names = counts.streams or ()
    oldest = _stream_weights(fit.model, period)[:, 0]
    for name, delay, weight in zip(names, term(fit.model.reporting, "stream_delay"), oldest, strict=True):
        if delay < -_LEAD * period:
            yield Doubt.STREAM_LEADS.worded(name=name, first=first)
        if weight > 2 * _TAIL:
            yield Doubt.DELAY_CUT_SHORT.worded(what=f"The delay of {name!r} is")


def _of_lateness(model: Model, counts: Counts) -> Iterator[str]:
    if (found := delays.findings(model, counts)) is None:
        return
    if found.too_short:
        yield Doubt.FEW_REPORTS.worded(reports=f"{found.reports} report{'s' * (found.reports != 1)}")
    if (found.backlog > 0.5).any():
        yield Doubt.BACKLOG.worded(where=_where(counts, found.backlog > 0.5))


def _of_last_count(counts: Counts, check: CountCheck) -> Iterator[str]:
    """Only later reports can tell a backlog from a new outbreak, and the filter leans to the first."""
    if counts.edges.ndim > 1:  # from which nothing is forecast
        return
    cases, expected, pit = (np.ravel(table[-1]) for table in (check.observed, check.expected, check.pit))
    if (jumped := (pit > _UNUSUAL) & (cases > 3 * expected + 10)).any():
        yield Doubt.LAST_COUNT_HIGH.worded(where=_where(counts, jumped))


def _where(counts: Counts, chosen: np.ndarray) -> str:
    return f" in {first_few(list(map(repr, np.array(counts.groups)[chosen].tolist())))}" if counts.groups else ""


@compiled
def _stream_weights(model: Model, period: Array) -> Array:
    return delay_weights(model, period)


@compiled
def _tail(model: Model, lag: Array) -> Array:
    return jnp.max(over_groups(model, lambda one: 1 - one.kernel.cdf(lag)))
