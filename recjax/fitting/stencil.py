"""Derivatives of a sum by differences, from evaluations that fill the vector lanes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from recjax.core import Array

_STEP = 0.003  # of a standard error


def differences(terms_at: Callable[[Array], Array], x: Array, axes: Array, xp: Any = np) -> tuple[Array, ...]:
    """The sum; its gradient and Hessian along the columns of `axes`; and each term's own gradient.

    Args:
        terms_at: From vectors as rows to an array of shape (terms, vectors).
        axes: Each about one standard error long, and about uncorrelated with the others.
    """
    count = axes.shape[1]
    unit, (left, right) = np.eye(count), np.triu_indices(count, 1)
    terms = terms_at(x + _STEP * np.vstack([np.zeros((1, count)), unit, -unit, unit[left] + unit[right]]) @ axes.T)
    changes = (terms[:, 1:] - terms[:, :1]) / _STEP
    ahead, behind, both = xp.split(changes.sum(axis=0), [count, 2 * count])
    mixed = (unit[left].T * (both - ahead[left] - ahead[right])) @ unit[right]
    hessian = (xp.diag(ahead + behind) + mixed + mixed.T) / _STEP
    return terms[:, 0].sum(), (ahead - behind) / 2, hessian, (changes[:, :count] - changes[:, count : 2 * count]) / 2
