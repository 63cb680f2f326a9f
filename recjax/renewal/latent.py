"""The latent variables of the renewal model, and how they drift. Each is the log of a factor on something."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from recjax.model import Model
from recjax.model.variation import stream_count, term

POOL, BACKGROUND = "pool", "background"  # factors on the cases in store, and on mu
REPORT = "report"  # on the expectation of the report at hand, and then on the period's cases
DRIFT, SLOW = "drift", "slow_drift"
OF_TRANSMISSION = (DRIFT, SLOW, "common_drift", "common_slow_drift")  # named after the parameters for their sizes

START = 1.0  # the variance of the log of the cases before a first report, and of a lasting shift in the level


class Latent(NamedTuple):
    """Values of the variables, or weights on them: each group's `own`, as (variables, groups), and the `common`."""

    own: Array
    common: Array


class Variables(NamedTuple):
    """The names of those that a model has. An absent one is 0.

    A further stream has a `ratio` to the first in each group, and a `step` in it that all share. A stream with late
    reports has a standard normal error in how `late` they are.
    """

    own: tuple[str, ...]
    common: tuple[str, ...]

    @classmethod
    def of(cls, model: Model, late: Sequence[bool]) -> Variables:
        """`late` has an entry for each stream."""
        drifts = [name for name in OF_TRANSMISSION if term(model.transmission, name, None) is not None]
        further = range(1, 1 + stream_count(model.reporting))
        own = [POOL, *(name for name in drifts if not name.startswith("common"))]
        own += [BACKGROUND] * (term(model.transmission, "mu_spread", None) is not None)
        own += [f"ratio {stream}" for stream in further]
        common = [name for name in drifts if name.startswith("common")]
        common += [f"step {stream}" for stream in further if term(model.reporting, "stream_step", None) is not None]
        common += [f"late {stream}" for stream, has in enumerate(late) if has]
        return cls((*own, REPORT), tuple(common))

    def weights(self, values: Mapping[str, Any], otherwise: float = 0.0) -> Latent:
        """The `values` by name, as two columns that broadcast over the groups."""

        def column(names: tuple[str, ...]) -> Any:
            found: Any = np.array([otherwise * (name not in values) for name in names]).reshape(-1, 1)
            for name, unit in zip(names, np.eye(len(names)), strict=True):
                found = found + unit[:, None] * values[name] if name in values else found
            return found

        return Latent(column(self.own), column(self.common))

    def total(self, latent: Latent, names: Iterable[str]) -> Array:
        """The sum of these variables in each group."""
        chosen = self.weights(dict.fromkeys(names, 1.0))
        return jnp.sum(chosen.own * latent.own, axis=0) + jnp.sum(chosen.common[:, 0] * latent.common)


class Drift(NamedTuple):
    """Equation 8: in a period each variable `stays` in part, and gains a normal step of the variance `added`."""

    stays: Latent
    added: Latent

    @classmethod
    def of(cls, model: Model, variables: Variables, time: Array, width: Array) -> Drift:
        """Over a period that lasts this `time`, which is `width` typical periods."""
        processes = _stationary(model)
        stays = {name: jnp.exp(-time / persistence) for name, (_, persistence) in processes.items()}
        added = {name: size**2 * (1 - stays[name] ** 2) for name, (size, _) in processes.items()}
        for stream, step in enumerate(term(model.reporting, "stream_step", ()), 1):
            stays[f"step {stream}"] = stays[f"ratio {stream}"]
            added[f"step {stream}"] = width * step**2
        return cls(variables.weights(stays, otherwise=1.0), variables.weights(added))


def first_variances(model: Model, variables: Variables) -> Latent:
    """Before the first period, the variables are independent with these."""
    found: dict[str, Any] = {name: size**2 for name, (size, _) in _stationary(model).items()}
    found |= {POOL: START * (model.transmission is not None), BACKGROUND: term(model.transmission, "mu_spread") ** 2}
    return variables.weights(found | {name: 1.0 for name in variables.common if name.startswith("late")})


def _stationary(model: Model) -> dict[str, tuple[Array, Array]]:
    """The size and the persistence of each AR(1) process."""
    part: Any = model.transmission
    present = [name for name in OF_TRANSMISSION if term(part, name, None) is not None]
    found = {name: (getattr(part, name), getattr(part, name.replace("drift", "persistence"))) for name in present}
    part = model.reporting
    for index in range(stream_count(part)):
        found[f"ratio {index + 1}"] = part.stream_drift[index], part.stream_persistence[index]
    return found
