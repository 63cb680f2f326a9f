"""The generative model: one period drawn from a latent state. Simulated counts and forecasts both take this step."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from recjax.core import check_key, devices, modes, randomness
from recjax.data import Counts, unlabelled
from recjax.data.streams import PER, each_alone, together
from recjax.engine.binned.precision import precisely
from recjax.engine.validation import check_counts_pair
from recjax.errors import InputError
from recjax.model import Model, in_range
from recjax.model.variation import term
from recjax.renewal import delays
from recjax.renewal.filter import Row, first_state, laid_out
from recjax.renewal.latent import BACKGROUND, POOL, Drift, Latent
from recjax.renewal.model import TINY, Pool, System
from recjax.renewal.observation import Expectation, expectation, jumps_of, outliers_of
from recjax.renewal.smoother import deviations, latent_at
from recjax.renewal.update import scales


class World(NamedTuple):
    """The state before a period."""

    pool: Pool
    latent: Latent


class Drawn(NamedTuple):
    """A period: the complete `reports`, of shape (streams, groups); its log R; and then `System.still_due`."""

    reports: Array
    log_r: Array
    due: Array


@devices.steered
def simulate_counts(key: Array, model: Model, like: Counts) -> Counts:
    """Counts from the whole model, with its drift and its noise. It works under `jit` and `vmap`, and in a study.

    Args:
        like: Gives the periods, the groups and their populations. Each group starts from its first report there, and
            is unreported where `like` is. Nothing else of its values is used. Its imported cases stay, and if it has
            `reports`, cases are reported as late as there, or as the model's `reporting_delay` says.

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
    drawn = zip(each_alone(like), _simulate_counts(key, model, unlabelled(like)), strict=True)
    found = together(like, [one._replace(values=values, reports=reports) for one, (values, reports) in drawn])
    return found._replace(notes=(), line_list=False)


def advance(system: System, world: World, key: Array, row: Row) -> tuple[World, Drawn]:
    """One period. Of the row's reports, only their number is used."""
    variables = system.variables
    keys = jax.random.split(key, 1 + len(row.reports))
    pool, latent = world
    reports = []
    for stream, (of_jumps, of_report) in enumerate(map(jax.random.split, keys[1:])):
        latent, level = _jumped(system, latent, of_jumps, row, stream)
        expected = expectation(system, pool, latent, row.now._replace(background=level), row.ahead, stream)
        report, cases = _report(system, of_report, expected)
        if not stream:
            given = ~jnp.isnan(row.given)
            report = jnp.where(given, jnp.floor(row.given + TINY), jnp.minimum(report, system.ceiling))
            cases = jnp.minimum(jnp.where(given, row.given, cases) / row.now.weight, system.ceiling)
            log_r = system.outlook(pool, latent, row.now).log_r
            pool, _ = system.after(pool, latent, row.now, cases, pool.traced * (1 - expected.slopes[BACKGROUND]))
            latent = latent._replace(own=latent.own * (1 - variables.weights({POOL: 1.0}).own))
            latent = _drifted(keys[0], latent, row.now.drift)
        reports.append(report)
    return World(pool, latent), Drawn(jnp.stack(reports), log_r, system.still_due(pool, latent, row.now))


def _jumped(system: System, latent: Latent, key: Array, row: Row, stream: int) -> tuple[Latent, Array]:
    """Equation 9; and the period's background, which a shift in the level scales too."""
    jumps = jumps_of(system, row.now, stream)
    uniform = jax.random.uniform(key, (len(jumps), latent.own.shape[1]))
    steps = {}
    for jump, draw in zip(jumps, uniform, strict=True):  # given a jump, the draw is uniform below its chance
        normal = jax.scipy.special.ndtri(jnp.clip(draw / (jump.chance + TINY**2), TINY, 1 - TINY))
        steps[jump.variable] = jnp.where(draw < jump.chance, np.sqrt(jump.variance) * normal - jump.variance / 2, 0.0)
    own = latent.own + system.variables.weights(steps).own
    return latent._replace(own=own), row.now.background * jnp.exp(steps.get(POOL, 0.0))


def _drifted(key: Array, latent: Latent, drift: Drift) -> Latent:
    keys = jax.random.split(key)
    own = drift.stays.own * latent.own + jnp.sqrt(drift.added.own) * jax.random.normal(keys[0], latent.own.shape)
    steps = jnp.sqrt(drift.added.common[:, 0]) * jax.random.normal(keys[1], latent.common.shape)
    return Latent(own, drift.stays.common[:, 0] * latent.common + steps)


def _report(system: System, key: Array, expected: Expectation) -> tuple[Array, Array]:
    """Equation 6: a report, and the cases given it, on its scale."""
    keys = jax.random.split(key, 4)
    mean, _, inherited, own = expected
    excess = abs(inherited + own - 1 / mean) + TINY
    report = randomness.poisson(keys[0], jnp.minimum(mean * excess * randomness.gamma(keys[1], 1 / excess), 1e15))
    gain = inherited / (inherited + own)
    factor = 1 + gain * (report / mean - 1) + TINY
    variance = inherited * (1 - gain) / factor + TINY
    cases = mean * factor * variance * randomness.gamma(keys[2], 1 / variance)
    share, tail = outliers_of(system)
    draw = jax.random.uniform(keys[3], mean.shape)  # given an outlier, it is uniform below their share
    wild = mean * (tail - 1) * ((draw / (share + TINY**2) + TINY) ** (-1 / tail) - 1)
    return jnp.where(draw < share, jnp.floor(wild), report), cases


@precisely
@jax.jit
@modes.boundary
def _simulate_counts(key: Array, model: Model, like: Counts) -> list[tuple[Array, Array | None]]:
    """The counts and any triangle of each stream."""
    system, rows = laid_out(model, like)
    pool, belief = first_state(system, rows)
    keys = jax.random.split(key, 3)
    world = World(pool, latent_at(belief, scales(system.variables), deviations(keys[0], belief, 1)[0]))
    items = jax.random.split(keys[1], len(like.values)), rows
    reports = modes.scan(lambda world, item: advance(system, world, *item), world, items)[1].reports
    found = []
    for stream, one in enumerate(each_alone(like)):
        values = reports[:, stream]
        if stream and like.further[stream - 1].proportion:  # type: ignore[index]
            values = jnp.minimum(values, PER)
        own = delays.for_stream(model, stream)
        triangle = None
        if one.reports is not None or term(own.reporting, "reporting_delay", None) is not None:
            values, triangle = delays.simulated_reports(
                jax.random.fold_in(keys[2], stream), own, one, jnp.round(values)
            )
        found.append((jnp.where(one.reported & in_range(model), values.reshape(one.values.shape), jnp.nan), triangle))
    return found
