"""One period of the renewal model, which the filter and the simulator share. The numbers are those of docs/counts.md.

Every array has a last axis for the groups, even if there is only one. Cases are on the scale of reports.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jax.typing import ArrayLike

from recjax.core import Pytree, fast_exp, fast_log, integrate, static
from recjax.core.elementary import kept
from recjax.model import Model, belongs, over_groups, scalars_of, with_values
from recjax.model.variation import Transmission, stream_count, term
from recjax.renewal.latent import BACKGROUND, OF_TRANSMISSION, POOL, Drift, Latent, Variables

TINY = 1e-9  # cases, which keep logs and ratios finite
OFFSET = 0.5  # cases added to a period's own in the rate that H sees, so that H is finite at a first case
_SHARPNESS = 8.0  # of the smooth floor that keeps a stream's lead below one period
_LARGEST_LOG = 8.0  # of a factor, which only keeps a search clear of overflow
_MOST_CASES = 1e12  # likewise, in a period, where no population is known


class Period(NamedTuple):
    """What is known of a period beforehand, or of many on a first axis.

    Attributes:
        width: Relative to the typical period.
        background: Its cases.
        known: The log of the season's and the covariates' factor on transmission.
        weight: The weekday's factor on the report.
        drift, jump: How the latent variables drift after it, and the chance of any jump in transmission.
        imports: The cases that are known to come from elsewhere, if any are.
        change: A scenario's factor on transmission.
    """

    width: Array
    background: Array
    known: Array
    weight: Array
    drift: Drift
    jump: Array | None
    imports: Array | None = None
    change: Array | None = None


class Pool(NamedTuple):
    """What earlier cases hold in store for each of the next periods, and how far they have depleted the susceptible.

    Attributes:
        own, other: Shape (lags, groups): the cases due from the own group and from others, before any factor.
        plain: As `own`, if every case caused exactly one.
        recent: The fading mean of the rate of cases, relative to the usual rate.
        history: With further streams, of shape (lags, groups): the latest periods' cases, the newest last.
        traced: The share of the store that descends from cases that were reported.
    """

    own: Array
    other: Array | None
    plain: Array
    recent: Array
    history: Array | None
    traced: Array


class Outlook(NamedTuple):
    """A period's expected cases.

    Attributes:
        slopes: d log `mean` / d each latent variable.
        dispersion: The variance of the cases over their mean, from chance and clusters alone.
        factor: On transmission.
        log_r, r_slopes: The log of the reproduction number, and likewise its derivatives.
    """

    mean: Array
    slopes: dict[str, Array]
    dispersion: Array
    factor: Array
    log_r: Array
    r_slopes: dict[str, Array]


class System(Pytree):
    """A model, laid out for periods of a `typical` width.

    Attributes:
        within: The share of a case's offspring that fall in its own period.
        later: Shape (lags, groups): how the rest are spread over the next periods.
        left: Likewise: how much of that is still due after each lag.
        ceiling: No group can expect more cases in a period.
        delays, ratios: For each further stream: its `delay_weights`, and by group its usual ratio to the first.
    """

    model: Model
    typical: Array
    within: Array
    later: Array
    left: Array
    sizes: Array
    ceiling: Array
    delays: Array
    ratios: Array
    variables: Variables = static()

    @classmethod
    def of(cls, model: Model, typical: Array, groups: int, population: Array | None, variables: Variables) -> System:
        """Equation 1."""
        steps = np.arange(_lags(model), dtype=float)

        def beyond(one: Model) -> Array:
            return integrate(lambda lag: 1 - one.kernel.cdf(lag * typical), steps, steps + 1, 8)

        each = any(np.ndim(model.params[name]) for name in scalars_of(model) if belongs(name, model.kernel))
        left = (over_groups(model, beyond).T if each else beyond(model)[:, None]) * np.ones(groups)
        left = jnp.maximum(left, 0.0) + 0.01 * (steps == 0)[:, None] * (1 - left[0]) ** 8  # no delay is wholly within
        later = -jnp.diff(left, axis=0, append=0.0) / left[0]
        ceiling = jnp.ones(groups) * (_MOST_CASES if population is None else population)
        sizes = jnp.ones(groups) * term(model.transmission, "sizes", 1.0)
        ratios = jnp.asarray(term(model.reporting, "stream_ratio", np.zeros(0)))[:, None]
        ratios *= term(model.reporting, "stream_scales", 1.0) * jnp.ones(groups)
        delays = delay_weights(model, typical) if len(ratios) else jnp.zeros(0)
        return cls(model, typical, 1 - left[0], later, left / left[0], sizes, ceiling, delays, ratios, variables)

    @property
    def alpha(self) -> Array | float:
        """The elasticity with which H falls, where that is a parameter."""
        return getattr(self.model.productivity, "alpha", 0.0)

    def periods(self, edges: Array) -> Period:
        """Equation 3's known terms, for the periods between `edges`."""
        part = self.model.transmission
        widths = jnp.diff(edges)
        middles = (edges[1:] + edges[:-1]) / 2
        mu = self.model.params["mu"]
        background = with_values(self.model, {"mu": 1.0}).background.integral(edges[:-1], widths)[:, None] * mu
        background *= jnp.ones_like(self.sizes) if np.ndim(mu) else self.sizes
        known = jnp.zeros_like(background)
        if part is not None and part.season is not None:
            angles = 2 * np.pi * (middles / part.year % 1)[:, None] * np.arange(1, len(part.season) + 1)
            known += jnp.sum(part.season[:, 0] * jnp.cos(angles) + part.season[:, 1] * jnp.sin(angles), axis=1)[:, None]
        if part is not None and part.covariates is not None:
            rows = jnp.searchsorted(jnp.asarray(part.covariate_edges), middles) - 1
            effects = jnp.sum(part.covariates * part.covariate_effects, axis=-1).reshape(len(part.covariates), -1)
            known += effects[jnp.clip(rows, 0, len(effects) - 1)]
        weight = jnp.ones(len(widths))
        if (reporting := self.model.reporting) is not None and reporting.weekdays is not None:
            weight = 7 * jax.nn.softmax(reporting.weekdays)[jnp.floor(middles / reporting.day).astype(int) % 7]
        drift = jax.vmap(partial(Drift.of, self.model, self.variables))(widths, widths / self.typical)
        jump = None if part is None or part.jump_rate is None else -jnp.expm1(-part.jump_rate * widths)
        return Period(widths / self.typical, background, known, weight, drift, jump)

    def steady(self, cases: Array) -> Pool:
        """The pool after a long run of periods with these cases."""
        own, other = self.offspring(cases)
        return Pool(
            own=self.left * own,
            other=None if other is None else self.left * other,
            plain=self.left * (cases + TINY),
            recent=term(self.model.transmission, "depleted", 1.0) * jnp.ones_like(cases),
            history=0 * self.left + cases if stream_count(self.model.reporting) else None,
            traced=jnp.ones_like(cases),
        )

    def offspring(self, cases: Array) -> tuple[Array, Array | None]:
        """Equation 2: the cases that a typical period's `cases` cause in their own group, and receive from others."""
        caused = (cases + TINY) * self.model.productivity((cases + OFFSET) / (self.typical * self.sizes))
        if self.model.coupling is None:
            return caused, None
        links = jnp.asarray(self.model.coupling.matrix())
        own = jnp.diagonal(links)
        return own * caused, jnp.matmul(caused, links - jnp.diag(own), precision="highest")

    def outlook(self, pool: Pool, latent: Latent, period: Period) -> Outlook:
        """Equations 3 to 5, and the reproduction number."""
        part = self.model.transmission
        depletion = 2 * term(part, "depletion") * fast_log((1 + pool.recent) / 2)
        factor = bounded_exp(period.known + self.variables.total(latent, OF_TRANSMISSION) - depletion)
        factor *= 1.0 if period.change is None else period.change
        each = factor * (_first(pool.own) + TINY**2) / (_first(pool.plain) + TINY**2)
        growth, steepness = amplified(self.within * (each - 1) / (1 - self.within))
        generations = growth / (1 - self.within)

        stored = (
            period.width * (1 - self.within) * bounded_exp(self.variables.total(latent, [POOL])) * _first(pool.plain)
        )
        background = period.background * bounded_exp(self.variables.total(latent, [BACKGROUND]))
        spilled = 0.0 if pool.other is None else period.width * factor * _first(pool.other)
        imported = 0.0 if period.imports is None else period.imports * self.within
        seeds = kept(each * (stored + imported) + background + spilled + TINY)
        crowding = 1 + seeds * generations / self.ceiling
        mean = kept(seeds * generations / crowding)
        of_factor = 1 - background / seeds + steepness * each * self.within / (1 - self.within)
        slopes = {POOL: each * stored / seeds, BACKGROUND: background / seeds}
        slopes |= dict.fromkeys(OF_TRANSMISSION, of_factor)
        slopes = {name: slope / crowding for name, slope in slopes.items()}

        # Cases of unknown origin count as infections once there is a case in a generation to which to ascribe them.
        ascribed = stored + imported + self.within * mean + period.width / ((1 - self.within) * self.left.sum(axis=0))
        outside = (background + spilled) / ascribed
        r = each + outside + TINY
        r_slopes = {name: -outside * self.within * mean * slope / ascribed for name, slope in slopes.items()}
        r_slopes[POOL] -= outside * stored / ascribed + self.alpha * each
        r_slopes[BACKGROUND] += background / ascribed
        r_slopes |= {name: r_slopes[name] + each + spilled / ascribed for name in OF_TRANSMISSION}
        r_slopes = {name: slope / r for name, slope in r_slopes.items()}
        dispersion = generations**2 * (1 + term(part, "clustering"))
        return Outlook(mean, slopes, dispersion, factor, jnp.log(r / crowding), r_slopes)

    def after(self, pool: Pool, latent: Latent, period: Period, cases: Array, traced: ArrayLike) -> tuple[Pool, Array]:
        """Equation 7: the pool after a period's local `cases`; and their share of the own group's store.

        The pool takes up its latent factor. `traced` is the share of those cases that descend from reported ones.
        """
        factor = bounded_exp(self.variables.total(latent, [POOL]))
        imports = 0.0 if period.imports is None else period.imports
        local = (cases + TINY) / (cases + imports + TINY)
        cases = kept((cases + imports) / period.width)
        own, other = self.offspring(cases)

        def moved(due: Array, new: Array) -> Array:
            return _rows(due, 1, len(due)) + self.later * new

        recent = pool.recent
        if (part := self.model.transmission) is not None and part.depletion is not None:
            stays = jnp.exp(-period.width * self.typical / part.waning)
            recent = stays * recent + (1 - stays) * cases / (self.typical * self.sizes * part.usual_rate)
        history = pool.history
        if history is not None:  # a correction reaches each period by the share of its offspring that is still due
            history *= 1 + self.left[::-1] * (factor - 1)
            history = _rows(history, 1, len(history)) + np.eye(len(history))[:, -1:] * cases
        store = moved(factor * pool.own, own)
        new = own / (store.sum(axis=0) + TINY**2)
        found = Pool(
            own=store,
            other=None if pool.other is None or other is None else moved(pool.other, other),
            plain=moved(factor * pool.plain, cases + TINY),
            recent=recent,
            history=history,
            traced=(1 - new) * pool.traced + new * (1 - local + local * traced),
        )
        return found, kept(local * new)

    def still_due(self, pool: Pool, latent: Latent, period: Period) -> Array:
        """Minus the log-probability that the traced cases infect nobody more, reported or not, at this period's R."""
        store = (pool.own + (0.0 if pool.other is None else pool.other)).sum(axis=0)
        due = self.outlook(pool, latent, period).factor * (1 - self.within) * store * pool.traced
        due *= bounded_exp(self.variables.total(latent, [POOL]))
        clustering = term(self.model.transmission, "clustering") + TINY
        return due * jnp.log1p(clustering) / clustering / (1 - term(self.model.reporting, "unseen"))


def delay_weights(model: Model, typical: Array) -> Array:
    """Shape (further streams, lags + 1): the weight of each period's cases, from the oldest to the next period's.

    The delay plus one period is lognormal. A case falls evenly within its period, so the weights are second
    differences of the expected excess of that time over each whole number of periods.
    """
    part: Any = model.reporting
    mean = jax.nn.softplus(_SHARPNESS * (1 + part.stream_delay / typical))[:, None] / _SHARPNESS + TINY
    spread = jnp.asarray(part.stream_spread)[:, None]
    steps = np.arange(1, _lags(model) + 1)
    upper = jnp.log(mean / steps) / spread + spread / 2
    excess = jnp.hstack([mean, mean * ndtr(upper) - steps * ndtr(upper - spread)])
    beyond = jnp.pad(-jnp.diff(excess, axis=1), [(0, 0), (1, 0)], constant_values=1.0)
    return jnp.maximum(-jnp.diff(beyond, axis=1, append=0.0), 0.0)[:, ::-1]


def _lags(model: Model) -> int:
    """How many periods the kernel reaches."""
    return term(model.transmission, "lags", Transmission.lags)


def bounded_exp(logs: Array) -> Array:
    """exp up to about e² either way. Beyond, the log is squeezed smoothly into ±`_LARGEST_LOG`."""
    return fast_exp(logs / jnp.sqrt(jnp.sqrt(1 + (logs / _LARGEST_LOG) ** 4)))


def amplified(y: Array) -> tuple[Array, Array]:
    """1 / (1 - y) below 0, continued above by the first three terms of its series; and the derivative of its log."""
    below = jnp.where(y < 0, y, 0.0)
    above = jnp.where(y < 0, 0.0, y)
    value = jnp.where(y < 0, 1 / (1 - below), 1 + above + above**2)
    return value, jnp.where(y < 0, value, (1 + 2 * above) / value)


def _first(table: Array) -> Array:
    return _rows(table, 0, 1)[0]


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _rows(table: Array, first: int, count: int) -> Array:
    """So many rows from the `first` on, with zeros past the last."""
    return jnp.concatenate([table[first : first + count], jnp.zeros_like(table[: max(first + count - len(table), 0)])])


@_rows.defjvp
def _rows_by_product(first: int, count: int, primals: tuple[Array], tangents: tuple[Array]) -> Any:
    """XLA's derivative of a slice repeats all the work behind it for every row."""
    selection = np.eye(count, len(primals[0]), k=first)
    return tuple(jnp.matmul(selection, table, precision="highest") for table in (*primals, *tangents))
