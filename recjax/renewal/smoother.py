"""The latent state given all reports: the filter with a copy of its earlier state, and then a backward pass.

The copy gives the joint law of two periods' states through the same updates as the state itself. So jumps, outliers
and further streams need no rule of their own, as they would in the pass of Rauch, Tung and Striebel (1965).
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from recjax.core import modes
from recjax.data import Counts
from recjax.model import Model
from recjax.renewal.belief import JITTER, Belief, inverse_root
from recjax.renewal.filter import LOG_R, Row, State, Step, first_state, laid_out, step
from recjax.renewal.latent import REPORT, Latent, Variables
from recjax.renewal.model import System
from recjax.renewal.update import kept_name

_SLACK = 1e-7  # the relative rise in the variances of a law that is singular, as one with a copy is


class Track(NamedTuple):
    """All that the filter found, with a first axis of periods.

    Attributes:
        states: After each period. Their beliefs have three blocks of own variables: the model's; the period's `found`,
            which are log R and the log of each stream's expected report; and a copy of the state before the period.
    """

    system: System
    rows: Row
    steps: Step
    states: State

    def belief(self) -> Belief:
        """That of the model's own variables."""
        whole = self.states.belief
        own = slice(len(self.system.variables.own))
        mean = whole.mean._replace(own=whole.mean.own[:, own])
        return Belief(mean, whole.covariance[:, own, own], whole.loading[:, own], whole.root)


class Moments(NamedTuple):
    """Of log R and the log of each stream's expected report, each of shape (periods, 1 + streams, groups)."""

    mean: Array
    variance: Array


def track(model: Model, counts: Counts) -> Track:
    """The filter, with all that the backward pass needs."""
    system, rows = laid_out(model, counts)
    pool, belief = first_state(system, rows)
    variables = system.variables
    found = (LOG_R, *map(kept_name, range(len(rows.reports))))
    copies = [f"earlier {name}" for name in (*variables.own, *variables.common) if name != REPORT]
    wider = system._replace(variables=Variables((*variables.own, *found, *copies), variables.common))
    kept = len(variables.own) + len(found)
    size = len(variables.own) - 1

    def advance(state: State, row: Row) -> tuple[State, tuple[Step, State]]:
        state, done = step(wider, state._replace(belief=_with_copy(state.belief, size, kept)), row)
        return state, (done, state)

    drifting = rows._replace(now=rows.now._replace(drift=wider.periods(jnp.asarray(counts.edges)).drift))
    first = State(pool, _with_copy(belief, size, kept))
    return Track(system, rows, *modes.scan(advance, first, drifting)[1])


def moments(found: Track) -> tuple[Moments, Moments]:
    """Given the reports up to each period, and given all."""
    blocks = _Blocks.of(found)

    def back(later: tuple[Array, Array], now: tuple[Array, ...]) -> tuple[tuple[Array, Array], Moments]:
        """`later` is how far later reports move the mean of the state after the period, and its covariance then."""
        mean, joint, gain = now
        mean += (gain @ later[0][..., None])[..., 0]
        joint += gain @ (later[1] - joint[:, blocks.after][:, :, blocks.after]) @ gain.mT
        return (mean[:, blocks.before], joint[:, blocks.before][:, :, blocks.before]), blocks.moments(mean, joint)

    last = blocks.joint[-1][:, blocks.after][:, :, blocks.after]
    smoothed = lax.scan(back, (0 * last[..., 0], last), (blocks.mean, blocks.joint, blocks.gain), reverse=True)[1]
    return jax.vmap(blocks.moments)(blocks.mean, blocks.joint), smoothed


def drawn_back(key: Array, found: Track, last: Array, paths: int) -> Array:
    """Deviations of the `Moments`' variables from their smoothed means, with a first axis of paths.

    Args:
        last: Shape (paths, variables, groups): those of the state after the last period, as `deviations` gives them.
    """
    blocks = _Blocks.of(found)

    def back(later: Array, now: tuple[Array, Belief, Array]) -> tuple[Array, Array]:
        """A draw from the period's joint law, moved until it agrees with the `later` one (Matheron's rule)."""
        key, belief, gain = now
        drawn = deviations(key, belief, paths)
        drawn += jnp.einsum("gij,pjg->pig", gain, later - drawn[:, blocks.after])
        return drawn[:, blocks.before], drawn[:, blocks.found]

    rows = jax.random.split(key, len(blocks.gain)), found.states.belief, blocks.gain
    lasting = last[:, np.delete(np.arange(last.shape[1]), blocks.report)]
    return jnp.moveaxis(lax.scan(back, lasting, rows, reverse=True)[1], 1, 0)


def deviations(key: Array, belief: Belief, paths: int) -> Array:
    """Draws less the mean, of shape (paths, variables, groups): the own variables, and then the common ones."""
    keys = jax.random.split(key)
    size, factors, groups = belief.loading.shape
    covariance = _regular(jnp.moveaxis(belief.covariance, -1, 0))
    roots = covariance @ _inverse_roots(covariance)
    own = jnp.einsum("gij,pjg->pig", roots, jax.random.normal(keys[0], (paths, size, groups)))
    shared = jnp.einsum("ijg,pj->pig", _loadings(belief), jax.random.normal(keys[1], (paths, factors)))
    return jnp.pad(own, [(0, 0), (0, factors), (0, 0)]) + shared


def as_lognormal(deviation: Array, variance: Array) -> Array:
    """The log of a factor of mean 1 and this relative `variance`, from a normal `deviation` that has that variance."""
    spread = jnp.log1p(jnp.maximum(variance, 0.0) + JITTER)
    return deviation * jnp.sqrt(spread / (jnp.maximum(variance, 0.0) + JITTER)) - spread / 2


def latent_at(belief: Belief, scales: np.ndarray, deviation: Array) -> Latent:
    """The state at one of the `deviations`. `scales` marks the variables whose mean is the log of their factor's."""
    size = len(belief.covariance)
    variance = jnp.diagonal(belief.covariance).T + jnp.sum(belief.loading**2, axis=1)
    own = jnp.where(scales, as_lognormal(deviation[:size], variance), deviation[:size])
    return Latent(belief.mean.own + own, belief.mean.common + deviation[size:, 0])


class _Blocks(NamedTuple):
    """Each group's joint law of all variables in each period, and their regression on the state `after` it."""

    mean: Array
    joint: Array
    gain: Array
    report: int
    found: np.ndarray
    before: np.ndarray
    after: np.ndarray

    @classmethod
    def of(cls, track: Track) -> _Blocks:
        belief = track.states.belief
        report = len(track.system.variables.own) - 1
        own, factors = belief.loading.shape[1:3]
        found = report + 1 + np.arange(1 + len(track.rows.reports))
        before = np.arange(found[-1] + 1, own)
        after = np.append(np.arange(report), own + np.arange(factors))
        loadings = jnp.moveaxis(jax.vmap(_loadings)(belief), -1, 1)
        joint = jnp.pad(jnp.moveaxis(belief.covariance, -1, 1), [(0, 0), (0, 0), (0, factors), (0, factors)])
        joint += loadings @ loadings.mT
        axes = _inverse_roots(_regular(joint[:, :, after][..., after]))
        gain = joint[..., after] @ axes @ axes.mT
        mean = jnp.pad(belief.mean.own.mT, [(0, 0), (0, 0), (0, factors)])
        return cls(mean, joint, gain, report, found, before, after)

    def moments(self, mean: Array, joint: Array) -> Moments:
        return Moments(mean[:, self.found].T, jnp.maximum(joint[:, self.found, self.found].T, 0.0))


def _regular(covariances: Array) -> Array:
    return covariances + np.eye(covariances.shape[-1]) * (JITTER + _SLACK * abs(covariances))


_inverse_roots = jnp.vectorize(lambda matrix: inverse_root(matrix)[0], signature="(n,n)->(n,n)")


def _loadings(belief: Belief) -> Array:
    """Of the own variables and then the common ones."""
    return jnp.concatenate([belief.loading, belief.root[..., None] * jnp.ones(belief.loading.shape[-1])])


def _with_copy(belief: Belief, size: int, kept: int) -> Belief:
    """The first `size` variables; zeros up to `kept`; and then those and the common ones again, with a mean of 0."""
    factors = len(belief.root)
    chosen = np.zeros((kept + size + factors, size))
    chosen[:size] = chosen[kept : kept + size] = np.eye(size)
    covariance = jnp.einsum("ik,klg,jl->ijg", chosen, belief.covariance[:size, :size], chosen, precision="highest")
    whole = _loadings(belief._replace(loading=belief.loading[:size]))
    loading = jnp.concatenate([jnp.pad(whole[:size], [(0, kept - size), (0, 0), (0, 0)]), whole])
    mean = jnp.pad(belief.mean.own[:size], [(0, len(chosen) - size), (0, 0)])
    return Belief(belief.mean._replace(own=mean), covariance, loading, belief.root)
