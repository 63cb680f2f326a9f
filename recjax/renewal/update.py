"""The belief given one stream's reports of a period, as in a dynamic generalised linear model (West and others 1985).

The common factors take Laplace's method over all groups. Given those, each group's report is a mixture, whose parts
are updated apart and then collapsed into one normal law (Harrison and Stevens 1976).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from recjax.core import fast_exp, fast_log
from recjax.core.elementary import kept
from recjax.renewal.belief import JITTER, Belief, inverse_root, outer, squared
from recjax.renewal.latent import BACKGROUND, POOL, REPORT, START, Latent, Variables
from recjax.renewal.model import TINY, System, amplified, bounded_exp
from recjax.renewal.observation import Expectation, Jump, ReportLaw, outliers_of, rounded_normal

_ROBUST = 25.0  # the squared standardised error at which a report has half its weight on the common factors


class Report(NamedTuple):
    """One stream in a period, by group; or in many, on a first axis.

    Attributes:
        so_far: The count; NaN if there is none.
        late: None, or the four rows of `Counts.completeness`, which `recjax.renewal.delays` describes.
    """

    so_far: Array
    late: Array | None


class Observed(NamedTuple):
    """What an update found.

    Attributes:
        log_probability: Of the reports of all groups together.
        law: That of each report by itself, beforehand.
        expectation: That of the complete report, about which the update was linearised.
        outlier: The probability that the report is one.
    """

    log_probability: Array
    law: ReportLaw
    expectation: Expectation
    outlier: Array


class _Forecast(NamedTuple):
    """A report to first order in the latent variables, given the common factors.

    Attributes:
        weights: The slopes of the log of the complete report's expectation.
        variance: Of that log.
        loading: Of the log of the count so far on the common factors.
    """

    expectation: Expectation
    weights: Latent
    variance: Array
    loading: Array
    law: ReportLaw


class _Mixture(NamedTuple):
    """The state given a report. The first axis of the `chances` and the second of the `shifts` are of the parts.

    The `belief` has the mean covariance within the parts, and still the earlier mean.
    """

    belief: Belief
    chances: Array
    shifts: Array


def kept_name(stream: int) -> str:
    """A belief with a variable of this name keeps in it the log of the stream's expected complete report."""
    return f"expected {stream}"


def observe(
    system: System,
    belief: Belief,
    expect: Callable[[Latent], Expectation],
    jumps: list[Jump],
    report: Report,
    stream: int,
    given: Array | None = None,
) -> tuple[Belief, Observed]:
    """The belief given the report too.

    Args:
        expect: The report's expectation at a latent state.
        given: For the first stream: the cases of the groups on whose report the model is conditional, and else NaN.
            The variable `REPORT` then ends as the log of the period's cases.
    """
    used = ~jnp.isnan(report.so_far)
    count = jnp.nan_to_num(report.so_far)
    ahead = _forecast(system, belief, expect(belief.mean), jumps, report, stream)
    shared = jnp.sum(ahead.loading**2, axis=0)
    alone = ahead.law._replace(expected=ahead.law.expected * jnp.sqrt(1 + shared), noise=ahead.law.noise + shared)
    laplace = jnp.zeros(())
    if len(belief.root):  # two steps of Fisher scoring, the first on the scale of logs
        first, _, _ = _common_step(ahead, used, fast_log((count + 1) / (ahead.law.expected + 1)), 0.0)
        belief = belief.moved(first)
        ahead = _forecast(system, belief, expect(belief.mean), jumps, report, stream)
        second, axes, log_determinant = _common_step(ahead, used, count / ahead.law.expected - 1, first)
        laplace = -(jnp.sum((first + second) ** 2) + log_determinant) / 2
    for name in (REPORT, kept_name(stream)):
        if name in system.variables.own:
            belief = belief.assigned(system.variables.own.index(name), ahead.weights, jnp.log(ahead.expectation.mean))
    law = ahead.law
    if len(belief.root):
        belief = belief.moved(second)
        law = law._replace(expected=kept(law.expected * bounded_exp(jnp.sum(ahead.loading * second[:, None], axis=0))))

    each, chances = law.log_probability(count)
    chances = [kept(jnp.where(used, *pair)) for pair in zip(chances, law.weights(), strict=True)]
    mixture = _parts(system.variables, belief, ahead._replace(law=law), jumps, chances, count, used, stream)
    if given is not None:
        mixture = _with_cases(system, mixture, ahead, jnp.where(used, count / law.expected, 1.0), used, given)
    belief = _collapsed(mixture)
    belief = belief.rotated(axes) if len(belief.root) else belief
    return belief, Observed(laplace + jnp.where(used, each, 0.0).sum(), alone, ahead.expectation, chances[1])


def scales(variables: Variables) -> np.ndarray:
    """Marks the own variables that scale cases. Each is the log of a mean, with the factor's relative variance.

    Such a factor is more like a gamma variable, often next to 0, than a lognormal one.
    """
    kinds = {POOL, BACKGROUND, REPORT, "expected"}
    return np.array([[bool(kinds & set(name.split()))] for name in variables.own])


def _forecast(
    system: System, belief: Belief, expected: Expectation, jumps: list[Jump], report: Report, stream: int
) -> _Forecast:
    """Equations 6, 9 and 10."""
    variables = system.variables
    weights = variables.weights(expected.slopes)
    weights = Latent(kept(weights.own * jnp.ones_like(expected.mean)), weights.common)
    variance = kept(jnp.sum(weights.own * belief.with_sum(weights.own), axis=0) + JITTER)
    lognormal = weights.own * ~scales(variables)
    # To second order this is the lognormal mean. That itself would run away during a long silence.
    mean = expected.mean * jnp.sqrt(1 + jnp.sum(lognormal * belief.with_sum(lognormal), axis=0))
    loading = belief.loading_of(weights)
    share = jnp.ones_like(mean)
    noise = variance + expected.inherited + expected.own
    if report.late is not None:
        usual, blur, shared, withdrawn = report.late
        index = variables.common.index(f"late {stream}")
        share = usual * bounded_exp(shared * belief.mean.common[index])
        loading += shared * belief.root[index][:, None]
        noise += blur + abs((usual - withdrawn) * (1 - usual + withdrawn) + withdrawn) / (usual * share * mean)
    zero = 0 * mean
    steps = []
    for jump in jumps:
        slope = _slope(expected, jump)
        steps.append((jump.chance + zero, zero - slope * jump.variance / 2, zero + slope**2 * jump.variance))
    outliers, tail = outliers_of(system)
    law = ReportLaw(kept(mean * share), kept(noise), outliers + zero, tail + zero, tuple(steps))
    return _Forecast(expected._replace(mean=mean), weights, variance, loading, law)


def _slope(expected: Expectation, jump: Jump) -> Array | float:
    """A shift in the level scales the whole period, its background too."""
    return 1.0 if jump.variable == POOL else expected.slopes[jump.variable]


def _common_step(ahead: _Forecast, used: Array, error: Array, at: Array | float) -> tuple[Array, Array, Array]:
    """From the factors `at`: their step, the root of their covariance, and the log determinant of its inverse."""
    weighted = kept(ahead.loading * used / (ahead.law.noise + error**2 / _ROBUST))
    information = jnp.sum(weighted[:, None] * ahead.loading, axis=-1)
    axes, log_determinant = inverse_root(jnp.eye(len(information)) + information)
    gradient = jnp.sum(weighted * error, axis=-1) - at
    return kept(jnp.sum(axes * jnp.sum(axes * gradient[:, None], axis=0), axis=1)), axes, log_determinant


def _parts(
    variables: Variables,
    belief: Belief,
    ahead: _Forecast,
    jumps: list[Jump],
    chances: list[Array],
    count: Array,
    used: Array,
    stream: int,
) -> _Mixture:
    """An ordinary report gets the conjugate gamma update, an outlier none, and a jump Kalman's on the scale of logs."""
    law = ahead.law
    along = kept(belief.covariance[variables.own.index(REPORT)] / ahead.variance)
    gain = used * ahead.variance / law.noise
    change = kept(gain * (count / law.expected - 1))
    learnt = kept((gain + change) / (1 + change + TINY))
    narrowing = (1 + ahead.variance) / (1 + (1 - learnt) * ahead.variance)
    in_logs = along * fast_log((1 + change + TINY) * jnp.sqrt(narrowing))
    in_scales = -fast_log(amplified(-along * change)[0])
    shifts = [jnp.where(scales(variables), in_scales, in_logs), 0 * along]
    columns = [along]
    sizes = [-chances[0] * learnt * ahead.variance]
    slopes = chances[0] * gain * along  # of the mean on the log of the report

    squeezed = jnp.log1p(law.noise) / law.noise
    for jump, chance, (middle, spread) in zip(jumps, chances[2:], law.after_jumps(), strict=True):
        slope = _slope(ahead.expectation, jump)
        step = variables.weights({jump.variable: 1.0, REPORT: slope, kept_name(stream): slope}).own + 0 * along
        _, error, left = rounded_normal(count, middle, spread)
        with_error = kept((squeezed * ahead.variance * along + jump.variance * slope * step) / spread)
        shifts.append(used * error * with_error - jump.variance / 2 * step)
        columns += [step, with_error]
        sizes += [chance * jump.variance, -chance * used * (1 - left)]
        slopes -= sizes[-1] * squeezed / spread * with_error
    covariance = belief.covariance + squared(kept(jnp.stack(columns, axis=1)), kept(jnp.stack(sizes)))
    belief = belief._replace(covariance=covariance, loading=belief.loading - outer(kept(slopes), ahead.loading))
    return _Mixture(belief, jnp.stack(chances), kept(jnp.stack(shifts, axis=1)))


def _with_cases(
    system: System, mixture: _Mixture, ahead: _Forecast, ratio: Array, used: Array, given: Array
) -> _Mixture:
    """Equation 6: the cases lie between their expectation and the report, which is `ratio` times its own."""
    belief, chances, shifts = mixture
    index = system.variables.own.index(REPORT)
    row = np.eye(len(shifts))[index][:, None]
    inherited = ahead.expectation.inherited
    gain = (np.arange(len(chances)) != 1)[:, None] * used * inherited / (ahead.law.noise - ahead.variance)
    carried = (1 - gain) * fast_exp(shifts[index])
    cases = kept(carried + gain * ratio + TINY)
    pinned = ~jnp.isnan(given)
    slope = kept(~pinned * jnp.sum(chances * carried / cases, axis=0))
    variance = jnp.where(pinned, START * (system.model.transmission is not None), slope * inherited)
    scaling = 1 - row + row * slope
    mean = jnp.where(row * pinned, fast_log(jnp.nan_to_num(given) + TINY), belief.mean.own)
    belief = belief._replace(
        mean=belief.mean._replace(own=mean),
        covariance=outer(scaling, scaling) * belief.covariance + outer(row, row) * variance,
        loading=scaling[:, None] * belief.loading,
    )
    return _Mixture(belief, chances, jnp.where(row[:, None], ~pinned * fast_log(cases), shifts))


def _collapsed(mixture: _Mixture) -> Belief:
    """The normal law with the mixture's mean and covariance."""
    belief, chances, shifts = mixture
    shift = kept(jnp.sum(chances * shifts, axis=1))
    covariance = belief.covariance + squared(kept(shifts - shift[:, None]), chances)
    return belief._replace(mean=belief.mean._replace(own=belief.mean.own + shift), covariance=kept(covariance))
