"""The filter: each period's count is predicted from the earlier ones, scored, and then used."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from recjax._pytree import Array
from recjax.data.counts import Counts
from recjax.data.layout import padded_size
from recjax.inference.counts import observation
from recjax.inference.counts.chain import chain_of
from recjax.inference.counts.moments import TINY, Dynamics, Moments, Outlook, outer, propagate
from recjax.inference.counts.observation import Law
from recjax.model.model import Model
from recjax.model.unconstrained import unflatten

NOISE = ("reporting", "transmission", "stray")
_UNDER_WAY = 1e-3  # the prior chance that the first report comes from an outbreak that began before the window
_LEAST_ROWS = 3072


class Periods(NamedTuple):
    """Counts padded to one of a few sizes. The filter stops at `length`, so padding is free.

    `first` is the index of the first reported period, and `typical` the median width.
    """

    starts: Array
    widths: Array
    values: Array
    length: Array
    first: Array
    typical: Array

    @classmethod
    def of(cls, counts: Counts, typical: float | None = None) -> Periods:
        """Lay out counts on the host."""
        edges, values = np.asarray(counts.edges, np.float64), np.asarray(counts.values, np.float64)
        spare, widths = (0, padded_size(max(values.size, _LEAST_ROWS), 2) - values.size), np.diff(edges)
        return cls(
            np.pad(edges[:-1], spare, mode="edge"),
            np.pad(widths, spare, mode="edge"),
            np.pad(values, spare, constant_values=np.nan),
            np.int64(values.size),
            np.int64(np.argmax(~np.isnan(values))),
            np.float64(np.median(widths) if typical is None else typical),
        )


class System(NamedTuple):
    """Models and their noise, one in each lane."""

    models: Model
    dynamics: Dynamics
    reporting: Array
    stray: Array

    @classmethod
    def of(cls, template: Model, values: Array, noise: Array, typical: Array) -> System:
        """From one row of parameters and one of `NOISE` for each lane. Noise is squared, so 0 is an ordinary value."""
        models = jax.vmap(unflatten, (None, 0))(template, values)
        chain = jax.vmap(lambda model: chain_of(model.kernel), out_axes=-1)(models)
        productivity = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), models.productivity)
        reporting, transmission, odds = noise.T**2
        return cls(models, Dynamics(chain, productivity, transmission * typical), reporting, odds / (1 + odds))

    def empty(self) -> Moments:
        """The state before any case."""
        zero = jnp.zeros_like(self.dynamics.chain.entry)
        return Moments(zero + TINY, outer(zero, zero))

    def look_ahead(self, state: Moments, start: Array, width: Array) -> Prediction:
        """What the next period may bring."""
        background = jax.vmap(lambda model: model.background.integral(start, width))(self.models) / width
        outlook = propagate(self.dynamics, state, background, 1.0, width)
        offspring = self.dynamics.offspring(outlook.overall.mean[-1] / width * np.exp([[-0.1], [0.1]])) + TINY
        elasticity = 1 + 10 * (offspring[1] - offspring[0]) / (offspring[1] + offspring[0])
        law, active = observation.predict(outlook, elasticity, self.reporting, self.stray)
        return Prediction(outlook, law, active, background * width)

    def absorb(self, ahead: Prediction, count: Array, width: Array, first: Array) -> tuple[Moments, Array, Array]:
        """The state after a count, the count's log chance, and the chance that it came from an earlier outbreak.

        An unreported count is NaN, and scores 0.
        """
        reported = ~jnp.isnan(count)
        count = jnp.where(reported, count, 0.0)
        true, stray = observation.log_chances(ahead.law, count)
        # An outbreak already under way could be of any size: log-uniform up to about a million.
        earlier = jnp.where(first & (count > 0), jnp.log(_UNDER_WAY / 14 / (count + TINY)), -1e300)
        top = lax.stop_gradient(jnp.maximum(jnp.maximum(true, earlier), jnp.where(self.stray > 0, stray, -1e300)))
        weights = [
            (1 - self.stray) * jnp.exp(true - top),
            self.stray * jnp.exp(jnp.minimum(stray - top, 200.0)),
            jnp.exp(earlier - top),
        ]
        total = weights[0] + weights[1] + weights[2]
        shares = [jnp.where(reported, weight / total, index == 1) for index, weight in enumerate(weights)]
        seen = jax.tree.map(
            lambda some, none: jnp.where(count > 0, some, none),
            observation.given_count(ahead.law, ahead.active, count),
            _state(ahead.outlook.quiet),
        )
        steady = self._steady() * count / width
        parts = [seen, _state(ahead.outlook.overall), Moments(steady, outer(steady, steady) / 4)]
        mean = sum(share * part.mean for share, part in zip(shares, parts, strict=True))
        covariance = sum(
            share * (part.covariance + outer(part.mean - mean, part.mean - mean))
            for share, part in zip(shares, parts, strict=True)
        )
        score = jnp.log(total) + top + jnp.where(first & (count > 0), np.log1p(-_UNDER_WAY), 0.0)
        return Moments(mean + TINY, covariance), jnp.where(reported, score, 0.0), shares[2]

    def _steady(self) -> Array:
        """A state that gives an excitation of 1: each stage holds what flows through it, exactly so for a chain."""
        chain = self.dynamics.chain
        held = (chain.entry + 1 / len(chain.entry)) / -jnp.diagonal(chain.flow).T
        return held / jnp.sum(held * chain.exit, axis=0)


class Prediction(NamedTuple):
    """A period before its count is known. `imported` is the number of background cases expected."""

    outlook: Outlook
    law: Law
    active: Moments
    imported: Array


class Track(NamedTuple):
    """For each period and lane: the count's law and log chance, and the state and intensity once it is known."""

    law: Law
    score: Array
    imported: Array
    under_way: Array
    intensity: Array
    state: Moments


@jax.jit
def run(template: Model, values: Array, noise: Array, periods: Periods) -> Track:
    """Filter the periods, which go on a new first axis. The arguments are as in `System.of`."""
    system = System.of(template, values, noise, periods.typical)

    def step(state: Moments, index: Array) -> Track:
        start, width, count = (column[index] for column in periods[:3])
        ahead = system.look_ahead(state, start, width)
        state, score, under_way = system.absorb(ahead, count, width, index == periods.first)
        intensity = ahead.imported / width + jnp.sum(system.dynamics.chain.exit * state.mean, axis=0)
        return Track(ahead.law, score, ahead.imported, under_way, intensity, state)

    def advance(index: Array, carry: tuple[Moments, Track]) -> tuple[Moments, Track]:
        done = step(carry[0], index)
        return done.state, jax.tree.map(lambda rows, row: rows.at[index].set(row), carry[1], done)

    row, empty = jnp.zeros(len(values)), system.empty()
    blank = Track(Law(*[row] * len(Law._fields)), row, row, row, row, empty)
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(periods.values), *leaf.shape)), blank)
    return lax.fori_loop(0, periods.length, advance, (empty, blank))[1]


def _state(moments: Moments) -> Moments:
    return Moments(moments.mean[:-1], moments.covariance[:-1, :-1])
