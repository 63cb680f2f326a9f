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
from recjax.engine.renewal import latent
from recjax.engine.renewal.equations import Period, System
from recjax.engine.renewal.latent import DRIFT, SLOW, Belief, Covariance, Transition
from recjax.engine.renewal.observation import ReportLaw, observe, report_law
from recjax.model import Model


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
    """What the filter did in a period: the filtered log R, `shift` and `covariance` of its `Update`, and what next."""

    predicted: Predicted
    log_reproduction: Array
    covariance: Covariance
    shift: list[Array]
    transition: Transition
    belief: Belief


def system_for(model: Model, counts: Counts) -> System:
    """The model, laid out for these counts."""
    groups = counts.values.size // len(counts.values)
    return System.of(model, jnp.median(jnp.diff(counts.edges)), groups, counts.population)


def first_reports(counts: Counts) -> tuple[Array, Array]:
    """Each group's first reported period and its count. The model is conditional on those."""
    values = jnp.reshape(counts.values, (len(counts.values), -1))
    first = jnp.argmax(~jnp.isnan(values), axis=0)
    return first, jnp.nan_to_num(values[first, jnp.arange(len(first))])


def step(system: System, belief: Belief, period: Period, count: Array, pinned: Array) -> Step:
    """One period. `count` is NaN where unreported; that of a `pinned` group is taken as given."""
    ahead, common = latent.predict(system, belief, period), belief.covariance.common
    evidence, log_probability = observe(system, ahead, period, common, jnp.where(pinned, jnp.nan, count))
    updated = latent.update(system, belief, ahead, evidence, pinned, jnp.nan_to_num(count) / period.weight)
    following, transition = latent.advance(system, updated, period)
    law = report_law(system, ahead, period, more=ahead.loading**2 * common)
    predicted = Predicted(log_probability, law, ahead.outlook.of_background, updated.infections)
    log_reproduction = ahead.log_reproduction + evidence.move + updated.shift[DRIFT] + updated.shift[SLOW]
    return Step(predicted, log_reproduction, updated.belief.covariance, updated.shift, transition, following)


def run(
    model: Model, counts: Counts, pick: Callable[[Step], Any] = lambda step: step, system: System | None = None
) -> Any:
    """What `pick` takes from each period's `Step`, on a first axis."""
    system, (first, level) = system or system_for(model, counts), first_reports(counts)
    periods, pinned = system.periods(jnp.asarray(counts.edges)), jnp.arange(len(counts.values))[:, None] <= first
    values = jnp.where(pinned, level, jnp.reshape(counts.values, pinned.shape))

    @partial(jax.checkpoint, prevent_cse=False)
    def advance(belief: Belief, row: tuple[Period, Array, Array]) -> tuple[Belief, Any]:
        done = step(system, belief, *row)
        return done.belief, pick(done)

    return modes.scan(advance, latent.init(system, level / periods.width[0]), (periods, values, pinned))[1]


@quickly_compiled
def track(model: Model, counts: Counts) -> tuple[System, Step]:
    """Every step. Checks, forecasts and R all call this, so that the filter is compiled once for them."""
    system = system_for(model, counts)
    return system, run(model, counts, system=system)
