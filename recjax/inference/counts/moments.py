"""Carries the mean and covariance of the unseen state, and of the count, through one period.

Every array ends in an axis of lanes, each with its own parameters, so that a CPU's vector units do the work.
The coordinates are the kernel's state, the log of the period's noise in transmission, and the count. The chance that
no case has occurred yet is kept apart: where the disease is rare, the first case changes the intensity by far more
than two moments could describe.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from recjax._numerics import fast_exp, fast_log
from recjax._pytree import Array
from recjax.inference.counts.chain import Chain
from recjax.model.productivities import Productivity

STEP = 0.6  # of Runge-Kutta, in units of the kernel's fastest decay time
TINY = 1e-12  # cases
_MOST_STEPS = 20_000
_SATURATION = 1e13  # cases in a period, at which an explosive model is stopped short of overflow


class Moments(NamedTuple):
    """A mean of shape (..., n, lanes) and a covariance of shape (..., n, n, lanes)."""

    mean: Array
    covariance: Array


class Dynamics(NamedTuple):
    """What drives the state."""

    chain: Chain
    productivity: Productivity

    def offspring(self, rates: Array) -> Array:
        """H in each lane."""
        return jax.vmap(lambda productivity, rate: productivity(rate), -1, -1)(self.productivity, rates)


class Outlook(NamedTuple):
    """The end of a period: the log chance of no case, the moments given none, and the moments over all outcomes."""

    log_quiet: Array
    quiet: Moments
    overall: Moments


def propagate(dynamics: Dynamics, state: Moments, background: Array, factor: Array, width: Array) -> Outlook:
    """Solve the moment equations over a period with this mean `background` rate and this `factor` on H.

    Two copies are solved: the process itself, and one without new cases, whose count is the excitation's integral.
    The last step is a partial one that fades in, so the result is smooth in the parameters.
    """
    chain, size = dynamics.chain, len(state.mean)
    counter = np.eye(size + 1)[size][:, None]
    entry, exit = _padded(chain.entry, 1, 2), _padded(chain.exit, 1, 2)
    flow = _padded(chain.flow, 2, 2) + outer(counter, exit)
    live = np.array([1.0, 0.0])[:, None, None]

    def slopes(moments: Moments, time: Array) -> Moments:
        excitation, with_excitation = _dot(moments.mean, exit), _dot(moments.covariance, exit)
        variance = _dot(with_excitation, exit)
        log_quiet = _log_quiet(moments, background * time)
        shrink = _shrinkage(excitation[1], with_excitation[1, -1])
        nodes, weights = _quadrature(excitation, variance, fast_exp(log_quiet), shrink)
        rates = background + nodes
        offspring = factor * dynamics.offspring(rates) / (1 + (rates * width / _SATURATION) ** 2)
        births, offsets = rates * offspring, nodes - _total(weights * nodes)
        supply = _total(weights * births)
        response = _total(weights * offsets * (births - supply)) / (
            _total(weights * offsets**2) + (TINY * chain.speed) ** 2
        )
        noise = _total(weights * births * offspring)
        half = outer(
            entry, response * with_excitation[0] + supply * (counter + moments.covariance[0, -2]) + noise / 2 * entry
        )
        half += outer(counter, counter) * (background + excitation[0]) / 2
        half = live[..., None] * half + _dot(flow[:, None], moments.covariance[:, None])
        mean = _dot(flow, moments.mean[:, None]) + live * (supply * entry + background * counter)
        return Moments(mean, half + jnp.swapaxes(half, 1, 2))

    part, whole = jnp.modf(width * chain.speed / STEP)
    needed = jnp.maximum(whole + part**3 * (10 - 15 * part + 6 * part**2), 1.0)
    full = jnp.where(needed <= _MOST_STEPS, width / needed, jnp.nan)
    steps = jnp.ceil(jnp.max(jnp.where(needed <= _MOST_STEPS, needed, 1.0))).astype(int)

    def stage(index: Array, carry: tuple[Moments, Moments, Moments]) -> tuple[Moments, Moments, Moments]:
        """One of the four stages of a step. A loop over them compiles four times less code."""
        (base, trial, total), which = carry, index % 4
        begun = jnp.minimum(index // 4 * full, width)
        length = jnp.minimum(full, width - begun)
        here, weight, ahead = jnp.array([[0, 1 / 6, 0.5], [0.5, 1 / 3, 0.5], [0.5, 1 / 3, 1], [1, 1 / 6, 0]])[which]
        slope = slopes(trial, begun + here * length)
        total = jax.tree.map(lambda total, slope: total + weight * length * slope, total, slope)
        base = jax.tree.map(lambda base, total: jnp.where(which == 3, total, base), base, total)
        return base, jax.tree.map(lambda base, slope: base + ahead * length * slope, base, slope), total

    first = Moments(jnp.stack([_padded(state.mean, 1)] * 2), jnp.stack([_padded(state.covariance, 2)] * 2))
    last = lax.fori_loop(0, 4 * steps, stage, (first, first, first))[0]
    shrink = _shrinkage(last.mean[1], last.covariance[1, -1])
    shrink = jnp.concatenate([shrink[:-2], jnp.ones_like(shrink[:1]), jnp.zeros_like(shrink[:1])])
    quiet = Moments(last.mean[1] * shrink, last.covariance[1] * outer(shrink, shrink))
    return Outlook(_log_quiet(last, background * width), quiet, Moments(last.mean[0], last.covariance[0]))


def outer(left: Array, right: Array) -> Array:
    """The outer product in each lane."""
    return left[..., :, None, :] * right[..., None, :, :]


def positive(value: Array, scale: Array) -> Array:
    """A smooth max(value, 0) that departs from it only within a few `scale` of 0."""
    root = jnp.sqrt(value**2 + scale**2)
    return jnp.where(value > 0, value + root, scale**2 / (root + jnp.abs(value))) / 2


def _log_quiet(moments: Moments, from_background: Array) -> Array:
    """log E exp(-∫λ) without new cases, for a gamma law of the excitation's integral."""
    mean = moments.mean[1, -1]
    scale = jnp.abs(moments.covariance[1, -1, -1]) / (mean + TINY**2) + 1e-6
    return -from_background - mean * fast_log(1 + scale) / ((1 + scale) - 1)


def _shrinkage(mean: Array, with_integral: Array) -> Array:
    """The factor by which seeing no case lowers a mean, given its covariance with the excitation's integral."""
    return 1 / (0.5 + positive(0.5 + with_integral / (jnp.abs(mean) + 1e-60), 1e-3))


def _quadrature(mean: Array, variance: Array, quiet: Array, shrink: Array) -> tuple[Array, Array]:
    """Four values of the excitation and their weights: the Gauss rules of gamma laws before and after a first case."""
    low, narrow = mean[1] * shrink, variance[1] * shrink**2
    gap = (mean[0] - low) / (1 + 1e-9 - quiet)
    wide = narrow + (variance[0] - narrow) / (1 + 1e-9 - quiet) - quiet * gap**2
    means = jnp.stack([low, positive(low + gap, 1e-3 * mean[0])]) + 1e-60
    spreads = positive(jnp.stack([narrow, wide]) / means**2, 0.004)
    skew, shares = jnp.sqrt(spreads / (1 + spreads)), jnp.stack([quiet, 1 - quiet]) / 2
    stretch = (1 + spreads) * (1 + skew)
    nodes = jnp.concatenate([means / (1 + skew), means * stretch])
    return nodes, jnp.concatenate([shares * (1 + skew), shares / stretch])


def _padded(array: Array, axes: int, coordinates: int = 1) -> Array:
    """With zeros for the last coordinates."""
    return jnp.pad(array, [(0, coordinates)] * axes + [(0, 0)])


def _dot(left: Array, right: Array) -> Array:
    """A product over the last coordinate, written out so that it fuses with its neighbours."""
    return _total(jnp.moveaxis(left * right, -2, 0))


def _total(terms: Array) -> Array:
    return sum(terms[1:], terms[0])
