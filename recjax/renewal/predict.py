"""R, the nowcast and the forecast for one draw of the parameters. With one key they are of the same paths.

A path starts from a draw of the last latent state. The smoother takes that back in time, and the generative model
forward. Every function here is pure JAX.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from recjax.core import randomness
from recjax.renewal.filter import Row, State, periods_after
from recjax.renewal.model import TINY, System
from recjax.renewal.simulation import Drawn, World, advance
from recjax.renewal.smoother import Track, as_lognormal, deviations, drawn_back, latent_at, moments
from recjax.renewal.update import Observed, Report, scales

_FREEDOM = 4.0  # of the Student law of a share's own error: the least at which its variance can be estimated


class Future(NamedTuple):
    """What is known of the periods to come.

    Attributes:
        change: A scenario's factor on transmission in each, or None.
        imports: By group, the cases that were imported lately and the periods in which they were; or None.
    """

    edges: Array
    change: Array | None
    imports: tuple[Array, Array] | None


def forward(keys: Array, system: System, state: State, future: Future) -> Drawn:
    """A path for each key, on a first axis. `due` also has an entry for the start."""
    streams = 1 + len(system.ratios)
    now = system.periods(future.edges)._replace(change=future.change)
    ahead = periods_after(system, future.edges)
    if future.change is not None:
        ahead = ahead._replace(change=jnp.append(future.change[1:], future.change[-1]))
    nothing = jnp.full(now.known.shape, jnp.nan)
    rows = Row(now, ahead, (Report(nothing, None),) * streams, nothing, nothing)

    def path(key: Array, deviation: Array) -> Drawn:
        world = World(state.pool, latent_at(state.belief, scales(system.variables), deviation))
        of_rate, of_imports, of_periods = jax.random.split(key, 3)
        own = rows
        if future.imports is not None:  # Poisson, at the uncertain rate of the latest ones
            cases, periods = future.imports
            rate = randomness.gamma(of_rate, cases + TINY) / periods
            own = rows._replace(
                now=now._replace(imports=randomness.poisson(of_imports, rate * now.width[:, None] + TINY))
            )
        items = jax.random.split(of_periods, len(nothing)), own
        found = lax.scan(lambda world, item: advance(system, world, *item), world, items)[1]
        due = system.still_due(*world, jax.tree.map(lambda leaf: leaf[0], now))
        return found._replace(due=jnp.concatenate([due[None], found.due]))

    return jax.vmap(path)(keys, _last(keys, state))


def backward(keys: Array, track: Track) -> Drawn:
    """The same paths in the periods of the `track`, with what each report will add up to. They have no `due`."""
    paths = len(keys)
    last = jax.tree.map(lambda leaf: leaf[-1], State(track.states.pool, track.belief()))
    deviation = _last(keys, last)
    smoothed = moments(track)[1]
    drawn = drawn_back(jax.random.fold_in(keys[0], 2), track, deviation, paths)
    logs = smoothed.mean + as_lognormal(drawn, smoothed.variance)
    common = last.belief.mean.common + deviation[:, len(track.system.variables.own) :, 0]
    reports = []
    for stream, (report, observed) in enumerate(zip(track.rows.reports, track.steps.streams, strict=True)):
        names = track.system.variables.common
        late = common[:, names.index(f"late {stream}")] if report.late is not None else jnp.zeros(paths)
        own = jax.vmap(jax.random.fold_in, (0, None))(keys, 3 + stream)
        observed = observed._replace(
            outlier=jnp.where(track.rows.age > 0, observed.outlier, 1.0)
        )  # nothing foretold it
        reports.append(jax.vmap(partial(_completed, report, observed))(own, jnp.exp(logs[:, :, 1 + stream]), late))
    return Drawn(jnp.stack(reports, axis=2), smoothed.mean[:, 0] + drawn[:, :, 0], None)  # type: ignore[arg-type]


def _last(keys: Array, state: State) -> Array:
    return deviations(jax.random.fold_in(keys[0], 1), state.belief, len(keys))


def _completed(report: Report, observed: Observed, key: Array, expected: Array, late: Array) -> Array:
    """The final counts, given those so far, their `expected` values, and the error in how `late` the stream is.

    A final count is Poisson with a gamma rate. Given the share that is in, the rate is gamma again, and the rest
    Poisson. An outlier's rate is as good as unknown.
    """
    keys = jax.random.split(key, 6)
    known = ~jnp.isnan(report.so_far)
    count = jnp.nan_to_num(report.so_far)
    mean, _, inherited, own = observed.expectation
    outlier = jax.random.bernoulli(keys[5], observed.outlier) & known
    excess = abs(inherited + own - 1 / mean) + outlier + TINY
    share = 1.0 * known
    withdrawn = 0 * share
    if report.late is not None:
        usual, blur, shared, withdrawn = jnp.moveaxis(report.late, 1, 0)
        spread = jnp.sqrt(blur + shared**2) + TINY**2
        blur *= (_FREEDOM / 2 - 1) / randomness.gamma(keys[0], jnp.full(blur.shape, _FREEDOM / 2))
        so_far = expected * usual * jnp.exp(shared * late)
        gain = blur / (blur + excess + 1 / so_far)
        error = gain * jnp.log((count + 0.5) / (so_far + 0.5))
        error += jnp.sqrt(blur * (1 - gain)) * jax.random.normal(keys[1], blur.shape)
        share = known * _share(usual, spread, withdrawn > 0, (error + shared * late) / spread)
        withdrawn = known * jnp.maximum(withdrawn, share - 1)
    rate = randomness.gamma(keys[2], 1 / excess + count) / (1 / (excess * expected) + share)
    rest = randomness.poisson(keys[3], jnp.clip(rate * (1 - share + withdrawn), TINY**2, 1e15))
    gone = randomness.poisson(keys[4], count * withdrawn / (share + TINY) + TINY**2)
    return rest + jnp.maximum(count - gone, 0.0)


def _share(usual: Array, spread: Array, falls: Array, score: Array) -> Array:
    """At a standard `score` of its log. What is to come is lognormal, and shifted if counts can fall."""
    to_come = -jnp.log(usual)
    shift = falls * (3 * spread + jnp.maximum(-to_come, 0.0)) + TINY**2
    variance = jnp.log1p((spread / (to_come + shift)) ** 2)
    return jnp.exp(shift - (to_come + shift) * jnp.exp(-jnp.sqrt(variance) * score - variance / 2))
