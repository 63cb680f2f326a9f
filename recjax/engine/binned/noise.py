"""How real counts depart from the plain model. A vector of zeros is no departure."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from recjax.core import Array, is_traced
from recjax.core.compiling import module_of
from recjax.data import Counts, clock
from recjax.data.counts import known_edges

HARMONICS = 2
NAMES: tuple[str, ...] = ("noise_reporting", "noise_transmission", "noise_persistence", "noise_stray")
NAMES += tuple(f"noise_{wave}{order + 1}" for wave in ("cos", "sin") for order in range(HARMONICS))
SIZE = len(NAMES)
SEASONAL = np.arange(SIZE) >= 4
TYPICAL = np.pad([0.2, 0.1, 2.0, 0.1], (0, 2 * HARMONICS))
STEPS = np.where(np.arange(SIZE) == 2, 2.0, 0.3)  # of moderate effect


class Noise(NamedTuple):
    """The departures, from a vector's first axis. Squares make 0 an ordinary value instead of a limit.

    Attributes:
        reporting: The squared relative error of a report.
        transmission: The variance of the log of a random factor on H, which has mean 1 and holds for a period.
        persistence: The correlation of that log from one typical period to the next.
        stray: The share of reports that say nothing about the state, such as a backlog or a false zero.
        season: The cosine and then the sine terms of the log of a yearly cycle in H.
    """

    reporting: Array
    transmission: Array
    persistence: Array
    stray: Array
    season: Array

    @classmethod
    def of(cls, vector: Array) -> Noise:
        """From real numbers."""
        squares = vector[:4] ** 2
        return cls(squares[0], squares[1], squares[2] / (1 + squares[2]), squares[3] / (1 + squares[3]), vector[4:])


def penalty(vector: Array) -> Array:
    """A faint pull on the persistence, which the likelihood leaves undefined when transmission has no noise."""
    return vector[2] ** 2 / 800


def shows_season(counts: Counts) -> bool:
    """Whether three years or more are reported, in periods short enough to show a yearly cycle."""
    if (year := year_length(counts)) is None:
        return False
    widths = np.diff(known_edges(counts))[np.ones(counts.values.shape, bool) if is_traced(counts) else counts.reported]
    return bool(widths.sum() >= 3 * year and np.median(widths) < year / 8)


def year_length(counts: Counts) -> float | None:
    """A year in the unit of the counts, if that is known."""
    return clock.SECONDS["year"] / clock.SECONDS[counts.time_unit] if counts.time_unit in clock.SECONDS else None


def waves(years: np.ndarray) -> np.ndarray:
    """What the entries of `season` multiply, on a new last axis."""
    angles = 2 * np.pi * years[..., None] * np.arange(1, HARMONICS + 1)
    xp = module_of(years)
    return xp.concatenate([xp.cos(angles), xp.sin(angles)], axis=-1)


def entries(vector: np.ndarray) -> dict[str, np.ndarray]:
    """As many departures as the first axis has, by name. The first two are standard deviations."""
    if not len(vector):
        return {}
    noise = Noise.of(vector)
    return dict(zip(NAMES, [*np.sqrt(noise[:2]), *noise[2:4], *noise.season], strict=False))


def levels(vector: np.ndarray) -> dict[str, float]:
    """The departures as users see them. "season" is the largest relative rise of H over its yearly geometric mean."""
    found = {name.removeprefix("noise_"): float(value) for name, value in entries(vector[:4]).items()}
    return found | {"season": float(np.expm1(np.max(waves(np.linspace(0, 1, 366)) @ vector[4:])))}
