"""The default priors of the renewal model, in one table. docs/counts.md gives the reason for each number."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from recjax.core import Array
from recjax.fitting import starts
from recjax.fitting.priors import entries_named
from recjax.model import (
    Model,
    Unconstrained,
    belongs,
    couplings,
    declarations_of,
    entries,
    group_count,
    is_link,
    member,
    with_values,
)
from recjax.model.variation import term
from recjax.renewal.terms import Scales

# The modes lie on one ladder, and so do the widths. Times are in mean delays.
SCARCE, RARE, SMALL, MODEST, LARGE, HALF = 0.001, 0.01, 0.05, 0.1, 0.3, 0.5
FLEETING, BRIEF, LASTING = 2.0, 8.0, 25.0
TIGHT, NARROW, USUAL, WIDE = 0.25, 0.5, 1.0, 1.5

KERNEL = 0.7  # the width for a kernel's times: a delay may well be half or twice the guess
SEASON = 0.15  # that for the first harmonic's terms, once many years show them
WAVES = 2.0  # years, at which counts show half of what repeats from wave to wave
STRICTER = 16  # the power of that share on depletion, which a fit would else learn from two or three waves
MOST_GROUPS = 25  # that count as independent; with more, the slightest misfit between them would decide the fit


class Prior(NamedTuple):
    """On the unconstrained scale, with this `mode` in the parameter's own unit and the curvature 1 / `width`² there.

    With a `skew` of 0 it is normal. With 1 the parameter is gamma, and with 2 it is like a half-normal one. Those have
    a long tail towards 0, which shrinks away a term that the data do not need, and a short one above.
    """

    mode: float
    width: float
    skew: int = 0


PRIORS = {
    "drift": Prior(MODEST, WIDE, 1),
    "persistence": Prior(BRIEF, NARROW),
    "slow_drift": Prior(MODEST, WIDE, 1),
    "slow_persistence": Prior(LASTING, NARROW),
    "common_drift": Prior(MODEST, WIDE, 1),
    "common_persistence": Prior(FLEETING, NARROW),
    "common_slow_drift": Prior(MODEST, WIDE, 1),
    "common_slow_persistence": Prior(LASTING, NARROW),
    "jump_rate": Prior(SMALL, USUAL, 2),
    "mu_spread": Prior(LARGE, WIDE, 1),
    "depletion": Prior(LARGE, WIDE, 1),
    "waning": Prior(LASTING, USUAL),
    "depleted": Prior(HALF, WIDE),
    "shock": Prior(SMALL, WIDE, 1),
    "clustering": Prior(LARGE, WIDE),
    "unseen": Prior(HALF, WIDE),
    "error": Prior(SMALL, WIDE, 1),
    "stray": Prior(RARE, USUAL),
    "shift": Prior(SCARCE, WIDE, 2),
    "stream_spread": Prior(HALF, NARROW),
    "stream_error": Prior(SMALL, WIDE, 1),
    "stream_clustering": Prior(LARGE, WIDE),
    "stream_drift": Prior(MODEST, WIDE, 1),
    "stream_persistence": Prior(LASTING, NARROW),
    "stream_step": Prior(SMALL, WIDE, 1),
    # The modes of these are shares of what the counts show; see `_at_the_modes`.
    "mu": Prior(RARE, WIDE),
    "kappa": Prior(1 - SMALL, TIGHT),
    "spill": Prior(SMALL, WIDE),
    "weekdays": Prior(0.0, TIGHT),
}


class DefaultPrior(NamedTuple):
    """Independent priors of a vector's entries, once those of kappa and the links are `sheared`.

    Attributes:
        centre, precision: The mode, and the root of the curvature there; 0 for an entry without a default prior.
        busy: The rate at which the cases caused get the priors of kappa and the links.
    """

    centre: Array
    precision: Array
    busy: Array

    @classmethod
    def of(cls, mapping: Unconstrained, model: Model, scales: Scales, power: float) -> tuple[DefaultPrior, Array]:
        """With the vector at its mode. `model` is the mapping's before anything was fixed."""
        mode = mapping.to_vector(_at_the_modes(model, scales))
        if not entries_named(mapping, "alpha").any():  # the cases caused at the busy rate stay, whatever alpha is
            mode += _scaling(mapping) * jnp.mean(mapping.template.params.get("alpha", 0.0)) * jnp.log(scales.busy)
        widths = jnp.array([_width(mapping.template, name, scales, power) for name in mapping.names], float)
        found = cls(None, 1 / widths, scales.busy)
        return found._replace(centre=found.sheared(mapping, mode)), mode

    def sheared(self, mapping: Unconstrained, x: Array) -> Array:
        """The vector with the logs of the cases caused at the `busy` rate, in place of those of kappa and the links."""
        scaling = _scaling(mapping)
        rates = self.busy * jnp.ones(max(group_count(mapping.template), 1))
        return x + scaling * jnp.log(mapping.to_model(x * (1 - scaling)).productivity(rates)).mean()

    def recentred(self, key: Array, mapping: Unconstrained, x: Array) -> DefaultPrior:
        """See `Objective.recentred`."""
        offsets = jax.random.normal(key, x.shape) / jnp.where(self.precision > 0, self.precision, 1.0)
        return self._replace(centre=self.sheared(mapping, x) + offsets)

    def log_density(self, mapping: Unconstrained, x: Array) -> Array:
        """Up to a constant."""
        offsets = self.sheared(mapping, x) - self.centre
        skews = np.array([_prior(name).skew for name in mapping.names])
        skewed = (jnp.expm1(skews * offsets) - skews * offsets) / np.maximum(skews, 1) ** 2
        return -jnp.sum(self.precision**2 * jnp.where(skews > 0, skewed, offsets**2 / 2))


def tempering(groups: int) -> float:
    """The power on the likelihood, as in the coarsened posterior of Miller and Dunson (2019)."""
    return min(MOST_GROUPS / groups, 1.0)


def _repeated(scales: Scales) -> Array:
    """From 0 to 1: how far the counts can tell what repeats from wave to wave from the course of one wave."""
    return 1 / (1 + (WAVES / scales.years) ** 2)


def _prior(entry: str) -> Prior:
    """A parameter that is not in the table has its mode where the model puts it."""
    return PRIORS.get(entry.partition("[")[0], Prior(np.nan, USUAL))


def _at_the_modes(model: Model, scales: Scales) -> Model:
    given = model.params
    declared = declarations_of(model)
    groups = len(scales.sizes)
    values = {name: prior.mode * scales.delay ** declared[name].time for name, prior in PRIORS.items() if name in given}
    values["depletion"] = PRIORS["depletion"].mode * _repeated(scales) ** STRICTER
    pooled = with_values(member(model, 0), {"alpha": 0.0})
    plain = pooled._replace(transmission=None, reporting=None)
    values |= starts.matched(plain, scales.busy, PRIORS["kappa"].mode, scales.delay).params
    values["mu"] = PRIORS["mu"].mode * scales.quiet * (scales.sizes if np.ndim(given["mu"]) else 1)
    values |= {"season": 0.0, "covariate_effects": 0.0}
    values["weekdays"] = jnp.where(scales.weekdays < np.log(MODEST), scales.weekdays, 0.0)  # a closed office
    if "stream_ratio" in given:
        each = scales.ratios / term(model.reporting, "stream_scales", 1.0)
        values |= {"stream_delay": scales.delays, "stream_ratio": each @ scales.sizes / groups}
    if model.coupling is not None:
        unit = values.get("kappa", 1.0) / getattr(model.productivity, "kappa", 1.0)
        values |= {name: unit * PRIORS["spill"].mode for name in given if is_link(model, name)} | {"kappa": unit}
        if isinstance(model.coupling, couplings.Matrix):
            links = np.eye(groups) + PRIORS["spill"].mode * scales.sizes / groups
            values["kappa"] = unit * links * np.array(model.coupling.allowed or 1)
    own = [name for name, value in values.items() if name in given and jax.tree_util.all_leaves([value])]
    return with_values(model, {name: values[name] + np.zeros(np.shape(given[name])) for name in own})


def _width(model: Model, entry: str, scales: Scales, power: float) -> Array:
    name, _, index = entry.removesuffix("]").partition("[")
    if name == "season":
        return SEASON * _repeated(scales) / np.sqrt(1 + int(index.partition(",")[0]))
    if name == "alpha":  # in one wave it cannot be told from a trend, which it would then extend
        return SMALL * jnp.sqrt(1 + scales.years)
    if name == "covariate_effects":
        return NARROW / (term(model.transmission, "covariates")[..., int(index)].std() + 1e-12)
    if name == "stream_delay":
        return FLEETING * scales.delay
    if name == "kappa" and len(set(index.split(","))) == 2:
        return PRIORS["spill"].width
    if belongs(entry, model.kernel) and entries(model)[entry].time:
        return KERNEL
    return _prior(entry).width / np.sqrt(power if name.startswith("common_") else 1)  # more groups say no more of those


def _scaling(mapping: Unconstrained) -> np.ndarray:
    return np.array([name == "kappa" or is_link(mapping.template, name) for name in mapping.names], float)
