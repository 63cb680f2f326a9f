"""The filter: in each period it observes the first stream, advances the state, and observes any further streams."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from recjax.core import fast_exp, modes
from recjax.data import Counts
from recjax.data.streams import each_alone
from recjax.errors import InputError
from recjax.model import Model
from recjax.model.variation import stream_count
from recjax.renewal.belief import Belief
from recjax.renewal.delays import with_completeness
from recjax.renewal.latent import BACKGROUND, POOL, REPORT, Latent, Variables, first_variances
from recjax.renewal.model import OFFSET, Period, Pool, System
from recjax.renewal.observation import Expectation, expectation, jumps_of
from recjax.renewal.update import Observed, Report, observe

LOG_R = "log R"  # a belief with a variable of this name keeps the period's reproduction number in it

_LARGEST_VARIANCE = 1e3  # of the pool, which only keeps a long silence clear of overflow


class Row(NamedTuple):
    """All that is known of a period, or of many on a first axis.

    Attributes:
        ahead: The next period.
        given: Up to a group's first report, its count when complete, on which the model is conditional; else NaN.
        age: By group, the periods since that report.
    """

    now: Period
    ahead: Period
    reports: tuple[Report, ...]
    given: Array
    age: Array


class State(NamedTuple):
    """Before a period."""

    pool: Pool
    belief: Belief


class Step(NamedTuple):
    """What the filter found in a period: for each stream, and the period's `cases` given its first report."""

    streams: tuple[Observed, ...]
    cases: Array

    @property
    def log_probability(self) -> Array:
        """That of all its reports together, given the earlier periods."""
        return sum(stream.log_probability for stream in self.streams)  # type: ignore[return-value]


def laid_out(model: Model, counts: Counts) -> tuple[System, Row]:
    """The model for these counts, and their periods."""
    streams = each_alone(with_completeness(model, counts))
    if (known := 1 + stream_count(model.reporting)) != len(streams):
        raise InputError(
            f"The model is for {known} stream{'s' * (known > 1)}, and the counts have {len(streams)}. Give the streams "
            "that were fitted, or fit these."
        )
    edges = jnp.asarray(counts.edges)
    shape = len(counts.values), counts.values.size // len(counts.values)
    variables = Variables.of(model, [one.completeness is not None for one in streams])
    system = System.of(model, jnp.median(jnp.diff(edges)), shape[1], counts.population, variables)
    reports = [_report(one, shape) for one in streams]
    shares = [1.0 if one.late is None else one.late[:, 0] for one in reports]

    now = system.periods(edges)
    if counts.imported is not None:  # which are as late as the others
        now = now._replace(imports=jnp.nan_to_num(jnp.reshape(counts.imported, shape)) / shares[0])
    level = _completed(reports[0].so_far, shares[0], now.weight[:, None])
    for index, (one, share) in enumerate(zip(reports[1:], shares[1:], strict=True)):  # which may start earlier
        other = _completed(one.so_far, share * system.ratios[index], 1.0)
        level = jnp.where(jnp.isnan(level), other, level)
    first = jnp.argmax(~jnp.isnan(level), axis=0)
    age = jnp.arange(shape[0])[:, None] - first
    given = jnp.where(age > 0, jnp.nan, jnp.nan_to_num(level[first, jnp.arange(shape[1])]))
    return system, Row(now, periods_after(system, edges), tuple(reports), given, age)


def _completed(count: Array, share: Array | float, weight: Array | float) -> Array:
    """A first count over its `share`. It gains half a case where that and its weekday's `weight` hide most."""
    offset = OFFSET * jnp.maximum(1 - share * weight, 0.0) ** 3
    missing = jnp.where(jnp.isnan(count), jnp.nan, 0.0)  # apart, or the gradient would be NaN
    return (jnp.nan_to_num(count) + offset) / share + missing


def periods_after(system: System, edges: Array) -> Period:
    """The period after each of those between `edges`."""
    return system.periods(jnp.append(edges[1:], edges[-1] + system.typical))


def first_state(system: System, rows: Row) -> State:
    """After a steady run of the first reports, and of the first imported cases."""
    cases = rows.given[0] / rows.now.weight[0] + (0.0 if rows.now.imports is None else rows.now.imports[0])
    belief = Belief.independent(first_variances(system.model, system.variables), len(cases))
    return State(system.steady(cases / rows.now.width[0]), belief)


def step(system: System, state: State, row: Row) -> tuple[State, Step]:
    """One period."""
    variables = system.variables
    pool, belief = state
    reports = [one._replace(so_far=jnp.where(row.age > 0, one.so_far, jnp.nan)) for one in row.reports]
    expect = partial(expectation, system, pool, now=row.now, ahead=row.ahead, stream=0)
    jumps = jumps_of(system, row.now, 0)
    belief, first = observe(system, belief, expect, jumps, reports[0], 0, row.given)
    cases = fast_exp(belief.mean.own[variables.own.index(REPORT)])
    cases /= row.now.weight
    if LOG_R in variables.own:
        # The pool is as it was foreseen. Else a fall in the level would raise the share of cases from outside, and R.
        own = jnp.where(variables.weights({POOL: 1.0}).own, state.belief.mean.own, belief.mean.own)
        outlook = system.outlook(pool, belief.mean._replace(own=own), row.now)
        belief = belief.assigned(variables.own.index(LOG_R), variables.weights(outlook.r_slopes), outlook.log_r)

    traced = jnp.where(row.reports[0].so_far > 0, 1.0, pool.traced * (1 - first.expectation.slopes[BACKGROUND]))
    pool, new = system.after(pool, belief.mean, row.now, cases, traced)
    index = variables.own.index(POOL)
    guard = jnp.sqrt(1 + belief.covariance[index, index] / _LARGEST_VARIANCE)
    slopes = {POOL: (1 - new) / guard, REPORT: new * (1 - system.alpha) / guard}
    belief = belief.assigned(index, variables.weights(slopes))
    belief = belief.drifted(row.now.drift)

    streams = [first]
    for stream, report in enumerate(reports[1:], 1):
        expect = partial(_further, system, pool, row, stream)
        belief, found = observe(system, belief, expect, jumps_of(system, row.now, stream), report, stream)
        streams.append(found)
    return State(pool, belief), Step(tuple(streams), cases)


def run(model: Model, counts: Counts) -> Step:
    """Every period's, on a first axis."""
    system, rows = laid_out(model, counts)
    return modes.scan(jax.checkpoint(partial(step, system), prevent_cse=False), first_state(system, rows), rows)[1]


def _further(system: System, pool: Pool, row: Row, stream: int, latent: Latent) -> Expectation:
    """What a stream sees of the time before the first report is a guess, and wholly uncertain."""
    assert pool.history is not None
    found = expectation(system, pool, latent, row.now, row.ahead, stream)
    seen = system.delays[stream - 1, :-1, None] * pool.history
    guessed = jnp.sum(seen * (np.arange(len(seen))[::-1, None] > row.age), axis=0)
    return found._replace(own=found.own + (guessed * system.ratios[stream - 1] / found.mean) ** 2)


def _report(counts: Counts, shape: tuple[int, int]) -> Report:
    count = jnp.reshape(counts.values, shape)
    if counts.completeness is None:
        return Report(count, None)
    late = jnp.nan_to_num(jnp.reshape(counts.completeness, (shape[0], -1, shape[1])))
    return Report(count, jnp.where(late[:, :1] > 0, late, np.eye(late.shape[1])[:, :1]))
