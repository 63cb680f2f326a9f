"""One period of the renewal model, which the filter and the simulator share. The numbers are those of docs/counts.md.

Every array has a last axis for the groups, even if there is only one. Cases are on the scale of reports.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import Array, fast_exp, fast_log, integrate
from recjax.model import Model, belongs, over_groups, scalars_of, with_values
from recjax.model.variation import stream_count, term

LAGS = 32  # without a `Transmission` to say otherwise
TINY = 1e-9  # cases
OFFSET = 0.5  # cases added to a period's own in the rate that H sees, so that H is finite at a first case
JUMP = 0.5  # the variance of a jump in log transmission: a halving or a doubling is about one standard deviation
_LARGEST_LOG = 8.0  # of the factor on transmission, which only keeps a search clear of overflow
_MOST_CASES = 1e12  # in a period, where no population is known


class Period(NamedTuple):
    """What is known of a period beforehand, or of many on a first axis.

    Attributes:
        width: Relative to the typical period.
        background: Its cases.
        known: The log of the season's and the covariates' factor on transmission.
        weight: The weekday's factor on the report.
        imports: The cases that are known to come from elsewhere, if any are.
        share, blur: If reports are late: the share of the count that is in, and its squared relative error.
        change: The log of a scenario's factor on transmission.
    """

    width: Array
    background: Array
    known: Array
    weight: Array
    imports: Array | None = None
    share: Array | None = None
    blur: Array | None = None
    change: Array | None = None


class Pool(NamedTuple):
    """What earlier cases hold in store for each of the next periods, and how far they have depleted the susceptible.

    Attributes:
        own, other: Shape (lags, groups): the cases due from the own group and from others, before any factor.
        plain: As `own`, if every case caused exactly one.
        recent: The fading mean of the rate of cases, relative to the usual rate.
        history: With further streams, of shape (lags, groups): the latest periods' cases, the newest last.
        linked: The share of each of those periods' offspring that is still in the pool.
    """

    own: Array
    other: Array | None
    plain: Array
    recent: Array
    history: Array = None
    linked: Array = None

    def scaled(self, factor: Array) -> Pool:
        """As if the own group's earlier cases had been `factor` times as many."""
        history = None if self.history is None else self.history * (1 + self.linked * (factor - 1))
        return self._replace(own=self.own * factor, plain=self.plain * factor, history=history)


class Outlook(NamedTuple):
    """A period's expected cases, their elasticities, and the number of cases that each case then causes.

    Attributes:
        of_pool, of_factor, of_background: d log `mean` / d log of each.
        dispersion: The variance of the cases over their mean, from demographic noise and clusters alone.
        factor: On transmission.
    """

    mean: Array
    of_pool: Array
    of_factor: Array
    of_background: Array
    dispersion: Array
    log_reproduction: Array
    factor: Array


class Lasting(NamedTuple):
    """The slow part of the common drift, given the whole: normal, with a mean that is linear in that.

    Reports see only the whole, so they leave this law as it is.
    """

    intercept: Array
    slope: Array
    variance: Array


class System(NamedTuple):
    """A model, laid out for periods of a `typical` width.

    Attributes:
        within: The share of a case's offspring that fall in its own period.
        later: Shape (lags, groups): how the rest are spread over the next periods.
        ceiling: No group can expect more cases in a period.
    """

    model: Model
    typical: Array
    within: Array
    later: Array
    sizes: Array
    ceiling: Array

    @classmethod
    def of(cls, model: Model, typical: Array, groups: int, population: Array | None) -> System:
        """Equation 1."""
        steps = np.arange(term(model.transmission, "lags", LAGS), dtype=float)

        def beyond(one: Model) -> Array:
            return integrate(lambda lag: 1 - one.kernel.cdf(lag * typical), steps, steps + 1, 8)

        each = any(np.ndim(model.params[name]) for name in scalars_of(model) if belongs(name, model.kernel))
        left = (over_groups(model, beyond).T if each else beyond(model)[:, None]) * np.ones(groups)
        left = jnp.maximum(left, 0.0) + 0.01 * (steps == 0)[:, None] * (1 - left[0]) ** 8  # no delay is wholly within
        later = -jnp.diff(left, axis=0, append=0.0) / left[0]
        ceiling = jnp.ones(groups) * (_MOST_CASES if population is None else population)
        return cls(
            model, typical, 1 - left[0], later, jnp.ones(groups) * term(model.transmission, "sizes", 1.0), ceiling
        )

    def once(self, tree: Any) -> Any:
        """The same arrays of groups, computed once.

        XLA copies cheap operations into each of their users, but never a division. Without these divisions by 1, the
        filter's gradient is twice as large, and takes half as long again to compile and to run.
        """
        one = jax.lax.stop_gradient(self.later[0] * 0 + 1)
        return jax.tree.map(lambda leaf: leaf / one, tree)

    def periods(self, edges: Array) -> Period:
        """Equation 3's known terms, for the periods between `edges`."""
        model, part, groups = self.model, self.model.transmission, len(self.sizes)
        widths, middles = jnp.diff(edges), (edges[1:] + edges[:-1]) / 2
        mu = model.params["mu"]
        background = with_values(model, {"mu": 1.0}).background.integral(edges[:-1], widths)[:, None] * mu
        known, weight = jnp.zeros((len(widths), groups)), jnp.ones(len(widths))
        if part is not None and part.season is not None:
            angles = 2 * np.pi * (middles / part.year % 1)[:, None] * np.arange(1, len(part.season) + 1)
            known += jnp.sum(part.season[:, 0] * jnp.cos(angles) + part.season[:, 1] * jnp.sin(angles), axis=1)[:, None]
        if part is not None and part.covariates is not None:
            row = jnp.clip(
                jnp.searchsorted(jnp.asarray(part.covariate_edges), middles) - 1, 0, len(part.covariates) - 1
            )
            known += jnp.sum(part.covariates * part.covariate_effects, axis=-1).reshape(len(part.covariates), -1)[row]
        if (reporting := model.reporting) is not None and reporting.weekdays is not None:
            weight = 7 * jax.nn.softmax(reporting.weekdays)[jnp.floor(middles / reporting.day).astype(int) % 7]
        return Period(
            widths / self.typical, background * (jnp.ones(groups) if np.ndim(mu) else self.sizes), known, weight
        )

    def steady(self, cases: Array) -> Pool:
        """The pool after a long run of periods with these cases."""
        due = jnp.cumsum(self.later[::-1], axis=0)[::-1]
        own, other = self.offspring(cases)
        recent = term(self.model.transmission, "depleted", 1.0) * jnp.ones_like(cases)
        pool = Pool(due * own, None if other is None else due * other, due * (cases + TINY), recent)
        return pool._replace(history=0 * due + cases, linked=due[::-1]) if stream_count(self.model.reporting) else pool

    def offspring(self, cases: Array) -> tuple[Array, Array | None]:
        """Equation 2: the cases that a typical period's `cases` cause in their own group, and receive from others."""
        rates = (cases + OFFSET) / (self.typical * self.sizes)
        caused = (cases + TINY) * self.model.productivity(rates)
        if self.model.coupling is None:
            return caused, None
        links = jnp.asarray(self.model.coupling.matrix())
        own = jnp.diagonal(links)
        return own * caused, jnp.matmul(caused, links - jnp.diag(own), precision="highest")

    def outlook(self, pool: Pool, period: Period, drift: Array, background: Array) -> Outlook:
        """Equations 3 to 5, given the latent part of the log factor, and the background's."""
        log_factor = (
            period.known + drift - 2 * term(self.model.transmission, "depletion") * fast_log((1 + pool.recent) / 2)
        )
        factor = fast_exp(limited(log_factor) + (0.0 if period.change is None else period.change))
        due = jax.tree.map(lambda table: _rows(table, 0, 1)[0], Pool(pool.own, pool.other, pool.plain, None))
        each = factor * (due.own + TINY**2) / (due.plain + TINY**2)
        excess = self.within * (each - 1) / (1 - self.within)
        growth, derivative = amplified(excess)
        outside = period.background * fast_exp(jnp.asarray(background, float))
        own = period.width * factor * (1 - self.within) * due.own
        seeds = outside + own + (0.0 if pool.other is None else period.width * factor * due.other) + TINY
        if period.imports is not None:
            seeds += period.imports * self.within * each
        generations = growth / (1 - self.within)
        of_factor = 1 - outside / seeds + derivative * each * self.within / (1 - self.within)
        dispersion = generations**2 * (1 + term(self.model.transmission, "clustering"))
        crowding = 1 + seeds * generations / self.ceiling
        return Outlook(
            seeds * generations / crowding,
            own / seeds,
            of_factor,
            outside / seeds,
            dispersion,
            jnp.log(each / crowding),
            factor,
        )

    def noise(self, outlook: Outlook, period: Period, mean: Array) -> tuple[Array, Array]:
        """Equation 6: the squared relative noise in a report that later periods inherit, and the rest."""
        unseen = term(self.model.reporting, "unseen")
        if term(self.model.reporting, "thinned", False):
            unseen = 1 - (1 - unseen) * jnp.tanh(2 * period.weight)
        inherited = (1 - unseen) * outlook.dispersion / mean + term(self.model.transmission, "shock") ** 2
        return inherited, unseen / mean + term(self.model.reporting, "error") ** 2

    def after(self, pool: Pool, period: Period, cases: Array) -> tuple[Pool, Array]:
        """Equation 7: the pool after a period's local `cases`; and their share of the own group's store."""
        local = 1.0 if period.imports is None else (cases + TINY) / (cases + period.imports + TINY)
        cases = (cases if period.imports is None else cases + period.imports) / period.width
        own, other = self.offspring(cases)

        def moved(due: Array, new: Array) -> Array:
            return _rows(due, 1, len(due)) + self.later * new

        part, recent = self.model.transmission, pool.recent
        if part is not None and part.depletion is not None:
            kept = jnp.exp(-period.width * self.typical / part.waning)
            recent = kept * recent + (1 - kept) * cases / (self.typical * self.sizes * part.usual_rate)
        found = Pool(
            moved(pool.own, own),
            None if other is None else moved(pool.other, other),
            moved(pool.plain, cases + TINY),
            recent,
        )
        if pool.history is not None:
            newest = np.eye(len(self.later))[:, -1:] * cases
            found = found._replace(history=_rows(pool.history, 1, len(newest)) + newest, linked=pool.linked)
        return found, local * own / (found.own.sum(axis=0) + TINY**2)

    def fading(self, period: Period, prefixes: tuple[str, ...] = ("", "slow_")) -> list[tuple[Array, Array]]:
        """Equation 8, for each of these drifts: the AR(1) coefficient, and the variance added."""
        part, found = self.model.transmission, []
        for prefix in prefixes:
            kept = jnp.exp(-period.width * self.typical / term(part, f"{prefix}persistence", 1.0))
            found.append((kept, term(part, f"{prefix}drift") ** 2 * (1 - kept**2)))
        return found

    def common_after(
        self, period: Period, mean: Array, variance: Array, lasting: Lasting | None
    ) -> tuple[Array, Array, Array, Lasting | None]:
        """From a common drift of this mean and variance: the next mean, coefficient, added variance and slow part."""
        (kept, added), (slow_kept, slow_added) = self.fading(period, ("common_", "common_slow_"))
        if lasting is None:
            return kept * mean, kept, added, None
        (intercept, slope, left), gap = lasting, slow_kept - kept
        slow = intercept + slope * mean
        mean, kept, added = kept * mean + gap * slow, kept + gap * slope, gap**2 * left + added + slow_added
        together = slow_kept * (slope * kept * variance + gap * left) + slow_added
        following = together / (kept**2 * variance + added + 1e-12)
        left = slow_kept**2 * (slope**2 * variance + left) + slow_added - following * together
        return mean, kept, added, Lasting(slow_kept * slow - following * mean, following, left)

    def ratio_fading(self, period: Period) -> list[tuple[Array, Array]]:
        """Likewise for the log ratio of each further stream."""
        part: Any = self.model.reporting
        kept = [jnp.exp(-period.width * self.typical / part.stream_persistence[s]) for s in range(stream_count(part))]
        return [(each, part.stream_drift[s] ** 2 * (1 - each**2)) for s, each in enumerate(kept)]

    def jump_chance(self, period: Period) -> Array | None:
        """Equation 9: the probability of a jump in the period, if the model has any."""
        rate = term(self.model.transmission, "jump_rate", None)
        return None if rate is None else -jnp.expm1(-rate * period.width * self.typical)


def limited(log_factor: Array) -> Array:
    """Nearly the same up to 2, and never beyond `_LARGEST_LOG`."""
    squared = (log_factor / _LARGEST_LOG) ** 2
    return log_factor / jnp.sqrt(jnp.sqrt(1 + squared**2))


def amplified(y: Array) -> tuple[Array, Array]:
    """1 / (1 - y) below 0, continued above by the first three terms of its series; and the derivative of its log."""
    below, above = jnp.where(y < 0, y, 0.0), jnp.where(y < 0, 0.0, y)
    value = jnp.where(y < 0, 1 / (1 - below), 1 + above + above**2)
    return value, jnp.where(y < 0, value, (1 + 2 * above) / value)


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _rows(table: Array, first: int, count: int) -> Array:
    """So many rows from the `first` on, with zeros past the last."""
    return jnp.concatenate([table[first : first + count], jnp.zeros_like(table[: max(first + count - len(table), 0)])])


@_rows.defjvp
def _rows_by_product(first: int, count: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, ...]:
    """XLA's derivative of a slice repeats all the work behind it for every row."""
    selection = np.eye(count, len(primals[0]), k=first)
    return tuple(jnp.matmul(selection, table, precision="highest") for table in (*primals, *tangents))
