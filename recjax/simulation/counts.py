"""Simulated counts, by the renewal model of docs/counts.md."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import Array, check_key, modes
from recjax.data import Counts, unlabelled
from recjax.engine.renewal import filtering, latent
from recjax.engine.renewal.equations import TINY, Outlook, Period, Pool, System
from recjax.engine.renewal.latent import DRIFT, MU, POOL, SLOW, Belief
from recjax.engine.renewal.observation import OUTLIER_NOISE
from recjax.engine.validation import check_counts_pair
from recjax.errors import InputError
from recjax.model import Model, in_range
from recjax.model.variation import term
from recjax.simulation import randomness


class World(NamedTuple):
    """One state that a `Belief` allows: the pool, and the latent variables themselves."""

    pool: Pool
    drift: Array
    slow: Array
    common: Array
    mu: Array


class PeriodLaw(NamedTuple):
    """A period's expected cases and report, and the report's squared relative noise: `inherited` or `own`."""

    cases: Array
    report: Array
    inherited: Array
    own: Array
    outliers: Array


def simulate_counts(key: Array, model: Model, like: Counts) -> Counts:
    """Counts from the whole model, with its drift and its noise. It works under `jit` and `vmap`, and in a study.

    Args:
        like: Gives the periods, the groups and their populations. Each group starts from its first report there, and
            is unreported where `like` is. Nothing else of its values is used.

    >>> import jax, recjax as rj
    >>> parts = rj.backgrounds.Constant(1.0), rj.productivities.PowerLaw(2.0, 0.3), rj.kernels.Exponential(0.5)
    >>> model = rj.Model(*parts, transmission=rj.Transmission(drift=0.2, persistence=10.0))
    >>> simulate_counts(jax.random.key(0), model, rj.Counts.from_bins(range(31), [10] * 30)).values.shape
    (30,)
    """
    check_key(key)
    if not isinstance(like, Counts):
        raise InputError(f"like must be Counts, which give the periods; got {type(like).__name__}.")
    check_counts_pair(model, like)
    return like._replace(values=_simulate_counts(key, model, unlabelled(like)), notes=(), line_list=False)


def world_from(belief: Belief, own: Array, common: Array) -> World:
    """The state at standard normal draws: `own` of shape (variables, groups), and one for the `common` drift."""
    given, loading, variance = (
        belief.covariance.matrix(),
        jnp.stack(belief.covariance.loading),
        belief.covariance.common,
    )
    size, move = len(loading), jnp.sqrt(variance) * common
    roots = jnp.linalg.cholesky(given * (1 + 1e-6 * np.eye(size)) + 1e-12 * np.eye(size))
    drawn = jnp.stack(belief.mean) + loading * move + jnp.einsum("kij,jk->ik", jnp.nan_to_num(roots), own)
    centred = drawn - (jnp.diagonal(given, axis1=1, axis2=2).T + loading**2 * variance) / 2  # factors of known mean
    factor = jnp.exp(centred[POOL])
    mu = centred[MU] if size > MU else 0 * factor
    return World(belief.pool.scaled(factor), drawn[DRIFT], drawn[SLOW], belief.common + move, mu)


def law_in(system: System, world: World, period: Period) -> PeriodLaw:
    """What a period may bring."""
    ahead: Outlook = system.outlook(world.pool, period, world.drift + world.common + world.slow, world.mu)
    report = period.weight * ahead.mean
    return PeriodLaw(
        ahead.mean, report, *system.noise(ahead, report), term(system.model.reporting, "stray") + 0 * report
    )


def drawn_from(random: Any, law: PeriodLaw) -> tuple[Array, Array]:
    """A report, and the infections given it (equation 6). `random` is a NumPy generator, or draws like one."""
    inherited, own = law.inherited, law.own + OUTLIER_NOISE * (random.random(law.own.shape) < law.outliers)
    excess = abs(inherited + own - 1 / law.report) + 1e-9
    report = random.poisson((law.report * excess * random.gamma(1 / excess)).clip(0, 1e15))
    gain = inherited / (inherited + own)
    factor = 1 + gain * (report / law.report - 1) + TINY
    variance = inherited * (1 - gain) / factor + 1e-9
    return report, law.cases * factor * variance * random.gamma(1 / variance)


def world_after(system: System, world: World, period: Period, cases: Array, own: Array, common: Array) -> World:
    """The next state. `own`, of shape (2, groups), and `common` are standard normal draws for the drifts."""
    each = zip(system.fading(period), (world.drift, world.slow, world.common), (*own, common), strict=True)
    drift, slow, common = (kept * value + jnp.sqrt(added) * draw for (kept, added), value, draw in each)
    return World(system.after(world.pool, period, jnp.minimum(cases, system.ceiling))[0], drift, slow, common, world.mu)


class _Draws:
    """The methods of a NumPy generator that the simulator needs, from a JAX key."""

    def __init__(self, key: Array) -> None:
        self._keys = (jax.random.fold_in(key, index) for index in itertools.count())

    def random(self, shape: tuple[int, ...]) -> Array:
        return jax.random.uniform(next(self._keys), shape)

    def standard_normal(self, shape: tuple[int, ...]) -> Array:
        return jax.random.normal(next(self._keys), shape)

    def gamma(self, shape: Array) -> Array:
        return randomness.gamma(next(self._keys), shape)

    def poisson(self, rate: Array) -> Array:
        # JAX's own works in float32, whose error outgrows that of the normal law at about this rate.
        normal = jnp.round(rate + jnp.sqrt(rate) * self.standard_normal(rate.shape))
        return jnp.where(rate < 1e4, randomness.poisson(next(self._keys), jnp.minimum(rate, 1e4)), normal)


@jax.jit
@modes.boundary
def _simulate_counts(key: Array, model: Model, like: Counts) -> Array:
    system, (first, level), length = filtering.system_for(model, like), filtering.first_reports(like), len(like.values)
    periods, keys = system.periods(jnp.asarray(like.edges)), jax.random.split(key, length + 1)

    def advance(world: World, row: tuple[Array, Period, Array]) -> tuple[World, Array]:
        key, period, pinned = row
        random = _Draws(key)
        report, cases = drawn_from(random, law_in(system, world, period))
        cases, draws = (
            jnp.where(pinned, level / period.weight, cases),
            map(random.standard_normal, ((2, len(level)), ())),
        )
        return world_after(system, world, period, cases, *draws), jnp.where(
            pinned, level, jnp.minimum(report, system.ceiling)
        )

    belief, random = latent.init(system, level / periods.width[0]), _Draws(keys[-1])
    world = world_from(belief, random.standard_normal((len(belief.mean), len(level))), random.standard_normal(()))
    values = modes.scan(advance, world, (keys[:-1], periods, jnp.arange(length)[:, None] <= first))[1]
    return jnp.where(like.reported & in_range(model), values.reshape(like.values.shape), jnp.nan)
