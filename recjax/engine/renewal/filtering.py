"""The filter of the state-space model: predict a period's infections, observe its reports, update, and advance.

It is a dynamic generalised linear model (West, Harrison and Migon 1985).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from recjax.core import Array, modes
from recjax.core.compiling import quickly_compiled
from recjax.data import Counts
from recjax.data.streams import each_alone
from recjax.engine.renewal import latent, streams
from recjax.engine.renewal.equations import Period, System
from recjax.engine.renewal.lateness import with_completeness
from recjax.engine.renewal.latent import DRIFT, SLOW, Belief, Covariance, Transition
from recjax.engine.renewal.observation import ReportLaw, common_update, observe, report_law
from recjax.errors import InputError
from recjax.model import Model
from recjax.model.variation import stream_count, term


class Predicted(NamedTuple):
    """What a fit and its residuals need of a period.

    Attributes:
        log_probability: Of all its reports together, given the earlier periods.
        law: That of each report by itself.
        imported: The share of its expectation that stems from the background.
        infections: Given the period's own reports too.
    """

    log_probability: Array
    law: ReportLaw
    imported: Array
    infections: Array


class Step(NamedTuple):
    """What the filter did in a period: the filtered log R, what its `Update` found, and what comes next."""

    predicted: Predicted
    log_reproduction: Array
    covariance: Covariance
    shift: list[Array]
    jumped: tuple[Array, Array] | None
    transition: Transition
    belief: Belief
    streams: streams.Observed | None = None


def system_for(model: Model, counts: Counts) -> System:
    """The model, laid out for these counts."""
    groups = counts.values.size // len(counts.values)
    if (known := stream_count(model.reporting)) != len(counts.further or ()):
        raise InputError(
            f"The model is for {known + 1} stream{'s' * bool(known)}, and the counts have "
            f"{len(counts.further or ()) + 1}. Give the streams that were fitted, or fit these."
        )
    return System.of(model, jnp.median(jnp.diff(counts.edges)), groups, counts.population)


def first_reports(system: System, counts: Counts) -> tuple[Array, Array]:
    """The periods up to each group's first report, and its count when complete. The model is conditional on those.

    A further stream that starts earlier gives that count through its ratio.
    """
    values, *further = (jnp.reshape(one.values, (len(one.values), -1)) / _late(one)[0] for one in each_alone(counts))
    for stream, other in enumerate(further):
        missing = jnp.where(jnp.isnan(other), jnp.nan, 0.0)  # apart, or the ratio's gradient would be NaN
        values = jnp.where(jnp.isnan(values), jnp.nan_to_num(other) / streams.ratios(system)[stream] + missing, values)
    first = jnp.argmax(~jnp.isnan(values), axis=0)
    return jnp.arange(len(values))[:, None] <= first, jnp.nan_to_num(values[first, jnp.arange(len(first))])


def first_belief(system: System, periods: Period, level: Array) -> Belief:
    """After a steady run of the first reports, and of the first imported cases."""
    return latent.init(system, (level if periods.imports is None else level + periods.imports[0]) / periods.width[0])


def periods_of(system: System, counts: Counts) -> Period:
    """With what the counts say of imported cases and of late reports. Imported cases are as late as the others."""
    periods, share = system.periods(jnp.asarray(counts.edges)), jnp.ones(())
    if counts.completeness is not None:
        share, blur = _late(counts)
        periods = periods._replace(share=share, blur=blur)
    if counts.imported is not None:
        periods = periods._replace(imports=jnp.nan_to_num(jnp.reshape(counts.imported, periods.known.shape)) / share)
    return periods


def next_periods(system: System, edges: Array) -> Period:
    """The period after each of those between `edges`."""
    return system.periods(jnp.append(edges[1:], edges[-1] + system.typical))


def _late(counts: Counts) -> tuple[Array, Array]:
    """The `share` and the `blur` of each `Period`."""
    shape = len(counts.values), counts.values.size // len(counts.values)
    if counts.completeness is None:
        return jnp.ones(shape), jnp.zeros(shape)
    share, blur = (jnp.reshape(counts.completeness[:, index], shape) for index in range(2))
    return jnp.where(share > 0, share, 1.0), jnp.nan_to_num(blur)


def _further(counts: Counts, pinned: Array) -> streams.Reports:
    each = [
        (jnp.where(pinned, jnp.nan, jnp.reshape(one.values, pinned.shape)), *_late(one))
        for one in each_alone(counts)[1:]
    ]
    values, share, blur = (jnp.stack(tables, axis=1) for tables in zip(*each, strict=True))
    return streams.Reports(values, share, blur, jnp.cumsum(~pinned, axis=0) + 1)


def step(system: System, belief: Belief, period: Period, count: Array, pinned: Array) -> Step:
    """One period. `count` is NaN where unreported; that of a `pinned` group is taken as given."""
    ahead, common = latent.predict(system, belief, period), belief.covariance.common
    law = report_law(system, ahead, period, more=ahead.loading**2 * common)
    news = jnp.where(pinned, jnp.nan, count)
    if term(system.model.transmission, "iterated", False):
        ahead = latent.predict(system, belief, period, common_update(system, ahead, period, common, news)[0])
    evidence, log_probability = observe(system, ahead, period, common, news)
    updated = latent.update(system, belief, ahead, evidence, pinned, jnp.nan_to_num(count) / period.weight)
    following, transition = latent.advance(system, updated, period)
    predicted = Predicted(log_probability, law, ahead.outlook.of_background, updated.infections)
    log_reproduction = ahead.log_reproduction + evidence.move + updated.shift[DRIFT] + updated.shift[SLOW]
    found = updated.belief.covariance, updated.shift, updated.jumped
    return Step(predicted, log_reproduction, *found, transition, following)


def run(
    model: Model, counts: Counts, pick: Callable[[Step], Any] = lambda step: step, system: System | None = None
) -> Any:
    """What `pick` takes from each period's `Step`, on a first axis."""
    counts, system = with_completeness(model, counts), system or system_for(model, counts)
    periods, (pinned, level) = periods_of(system, counts), first_reports(system, counts)
    values = jnp.where(pinned, level, jnp.reshape(counts.values, pinned.shape))
    further = counts.further and (next_periods(system, counts.edges), _further(counts, pinned))
    weights = counts.further and streams.delay_weights(system)

    @partial(jax.checkpoint, prevent_cse=False)
    def advance(belief: Belief, row: tuple[Period, Array, Array, Any]) -> tuple[Belief, Any]:
        done = step(system, belief, *row[:3])
        if further:
            belief, more, observed = streams.observe(system, weights, done.belief, row[0], *row[3])
            predicted = done.predicted._replace(log_probability=done.predicted.log_probability + more)
            done = done._replace(predicted=predicted, belief=belief, streams=observed)
        return done.belief, pick(done)

    return modes.scan(advance, first_belief(system, periods, level), (periods, values, pinned, further))[1]


@quickly_compiled
def track(model: Model, counts: Counts) -> tuple[System, Step]:
    """Every step. Checks, forecasts and R all call this, so that the filter is compiled once for them."""
    system = system_for(model, counts)
    return system, run(model, counts, system=system)
