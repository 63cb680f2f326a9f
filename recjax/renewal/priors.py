"""The default priors of the renewal model, in one table. docs/counts.md gives the reason for each number."""

from __future__ import annotations

import json
import os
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

_K = json.loads(os.environ.get("K", "{}"))
k = _K.get
SIZE = k("size", 0.1)
BRIEF, LASTING = k("brief", 8.0), k("lasting", 25.0)
RARE = k("rare", 0.01)
SHARE = k("share", 0.3)
NARROW, USUAL, WIDE = k("narrow", 0.5), 1.0, 1.5

SIZES = {
    "drift": k("drift", SIZE),
    "slow_drift": k("slow", SIZE),
    "common_drift": k("common", SIZE),
    "common_slow_drift": k("cslow", SIZE),
    "shock": k("shock", SIZE / 2),
    "error": k("error", SIZE / 2),
    "mu_spread": SHARE,
    "depletion": SHARE,
    "stream_error": SIZE,
    "stream_drift": SIZE,
    "stream_step": SIZE / 3,
}
OTHERS = {
    "persistence": (BRIEF, NARROW),
    "common_persistence": (k("cbrief", 2.0), NARROW),
    "slow_persistence": (LASTING, NARROW),
    "common_slow_persistence": (LASTING, NARROW),
    "stream_persistence": (LASTING, NARROW),
    "waning": (LASTING, USUAL),
    "depleted": (0.5, WIDE),
    "jump_rate": (k("jump", 0.03), USUAL),
    "stray": (RARE, USUAL),
    "shift": (k("shift", RARE / 5), USUAL),
    "clustering": (SHARE, WIDE),
    "stream_clustering": (SHARE, WIDE),
    "unseen": (0.5, WIDE),
    "stream_spread": (0.5, NARROW),
}
MOST_GROUPS = k("groups", 25)
BACKGROUND, SPILL = k("mu", 0.02), 0.05
WAVES = 2.0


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
        """On the unconstrained scale: normal, or for the `SIZES` that of the log of a gamma variable."""
        offsets = self.sheared(mapping, x) - self.centre
        sizes = entries_named(mapping, *SIZES)
        penalties = jnp.where(sizes, jnp.expm1(sizes * offsets) - offsets, offsets**2 / 2)
        return -jnp.sum(self.precision**2 * penalties)


def tempering(groups: int) -> float:
    """The power on the likelihood, as in the coarsened posterior of Miller and Dunson (2019)."""
    return min(MOST_GROUPS / groups, 1.0)


def _repeated(scales: Scales) -> Array:
    """From 0 to 1: how far the counts can tell what repeats from wave to wave from the course of one wave."""
    return 1 / (1 + (WAVES / scales.years) ** 2)


def _at_the_modes(model: Model, scales: Scales) -> Model:
    given = model.params
    declared = declarations_of(model)
    modes = SIZES | {name: median for name, (median, _) in OTHERS.items()}
    modes["depletion"] *= _repeated(scales) ** k("deppow", 16)
    values = starts.matched(
        with_values(member(model, 0), {"alpha": 0.0}), scales.busy, k("ratio", 0.95), scales.delay
    ).params
    values |= {name: mode * scales.delay ** declared[name].time for name, mode in modes.items() if name in given}
    values["mu"] = BACKGROUND * scales.quiet * (scales.sizes if np.ndim(given["mu"]) else 1)
    values |= {"alpha": k("alpha", 0.05), "season": 0.0, "covariate_effects": 0.0}
    values["kappa"] = values.get("kappa", 1.0) * scales.busy ** k("alpha", 0.05)
    values["weekdays"] = jnp.where(scales.weekdays < np.log(0.1), scales.weekdays, 0.0)
    if "stream_ratio" in given:
        each = scales.ratios / term(model.reporting, "stream_scales", 1.0)
        values |= {"stream_delay": scales.delays, "stream_ratio": each @ scales.sizes / len(scales.sizes)}
    if model.coupling is not None:
        unit = values["kappa"] / getattr(model.productivity, "kappa", 1.0)
        values |= {name: unit * SPILL for name in given if is_link(model, name)} | {"kappa": unit}
        if isinstance(model.coupling, couplings.Matrix):
            links = np.eye(len(scales.sizes)) + SPILL * scales.sizes / len(scales.sizes)
            values["kappa"] = unit * links * np.array(model.coupling.allowed or 1)
    own = [name for name, value in values.items() if name in given and jax.tree_util.all_leaves([value])]
    return with_values(model, {name: values[name] + np.zeros(np.shape(given[name])) for name in own})


def _width(model: Model, entry: str, scales: Scales, power: float) -> Array:
    """One over the root of the curvature of the entry's log prior."""
    name, _, index = entry.removesuffix("]").partition("[")
    if name == "season":
        return k("season", 0.15) * _repeated(scales) ** k("seapow", 1) / np.sqrt(1 + int(index.partition(",")[0]))
    if name == "alpha":
        return k("alphaw", 0.05) * jnp.sqrt(1 + scales.years)
    if name == "covariate_effects":
        return NARROW / (term(model.transmission, "covariates")[..., int(index)].std() + 1e-12)
    if name == "stream_delay":
        return 2 * scales.delay
    if name in ("mu", "spill") or (name == "kappa" and len(set(index.split(","))) == 2):
        return WIDE
    if name == "kappa":
        return k("kappaw", 0.2)
    if name == "weekdays":
        return k("weekw", 0.25)
    if belongs(entry, model.kernel) and entries(model)[entry].time:
        return k("kernelw", 0.7)
    width = OTHERS[name][1] if name in OTHERS else k("sizew", 1.41) if name in SIZES else USUAL
    return width / np.sqrt(power) if name.startswith("common_") else width  # more groups say no more about these


def _scaling(mapping: Unconstrained) -> np.ndarray:
    return np.array([name == "kappa" or is_link(mapping.template, name) for name in mapping.names], float)
