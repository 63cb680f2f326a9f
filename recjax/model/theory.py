"""Rough long-run behaviour of a model, for sizing simulations."""

import jax
import numpy as np

from recjax.model.model import Model


def likely_most_events(model: Model, start: float, duration: float) -> float:
    """A generous guess at the most events that a simulation will give; infinite if the model looks explosive.

    It balances the rate against what the background and the cases supply, rate = μ + rate H(rate), and adds eight
    standard deviations of the Hawkes process that has the same slope there.
    """
    with jax.ensure_compile_time_eval():
        area = float(model._area())
        background = float(model.background.integral(start, duration)) / duration
        rates = background * np.geomspace(1, 1e12, 4000)
        offspring = np.asarray(model.productivity(rates), np.float64)
        if model.marks is not None:
            offspring = offspring * float(model.marks(model.marks.sample(jax.random.key(0), (4000,))).mean())
    balanced = np.flatnonzero(background + rates * offspring <= rates * (1 + 1e-9))
    if not balanced.size:
        return np.inf
    at = max(balanced[0], 1)
    slope = np.clip(np.diff(rates * offspring)[at - 1] / np.diff(rates)[at - 1], 0, 0.999)
    mean = rates[at] * area * duration
    return 1.1 * mean + 8 * np.sqrt(mean) / (1 - slope) + 4 * min(offspring[0], 10 * mean + 100) + 64
