"""The result of a study: every replicate's values, and what went wrong with which."""

from __future__ import annotations

import dataclasses
import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from recjax.data import Outcome
from recjax.errors import InputError
from recjax.fitting.optimiser import Status
from recjax.studies import checkpoint, tables
from recjax.studies.summary import summarised

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The result of `recjax.study`. `study[name]` is one value of every replicate, sound or not.

    Attributes:
        index: The replicates' numbers, in order.
        values: What the function returned, by name, with a leading axis for the replicates. Nested names are joined
            by dots, as in "estimate.mu".
        seconds: The time that this call spent computing, without compilation.
        grid: For each key of the grid, the labels of its values. `study[key]` has each replicate's.
        point: Each replicate's position among the grid's points, of which the last key changes fastest. The
            replicates of one point lie together.

    >>> import jax, recjax as rj
    >>> result = rj.study(jax.random.key(0), lambda key: {"x": jax.random.normal(key, (2,))}, 3)
    >>> list(result.to_frame())
    ['x[0]', 'x[1]', 'condition']
    >>> result
    <Study of 3 replicates: 3 ok, 0 truncated, 0 unconverged, 0 failed>
    """

    index: np.ndarray
    values: dict[str, np.ndarray]
    seconds: float = 0.0
    grid: dict[str, list[Any]] = dataclasses.field(default_factory=dict)
    point: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((), int))

    def __post_init__(self) -> None:
        object.__setattr__(self, "point", np.broadcast_to(self.point, np.shape(self.index)))

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> Study:
        """The replicates that a checkpoint holds so far. Nothing is run."""
        point, index, values, grid = checkpoint.read(folder)
        return cls(index, values, 0.0, grid, point)

    def __getitem__(self, name: str) -> np.ndarray:
        if name in self.grid:
            return tables.grid_columns(self.grid, self.point)[name]
        if name not in self.values:
            raise InputError(f"The study has no value named {name!r}. It has {', '.join(self.values)}.")
        return self.values[name]

    @property
    def ok(self) -> np.ndarray:
        """Whether each replicate is sound: not truncated, unconverged, unidentified or failed."""
        return self._conditions == 0

    @property
    def counts(self) -> dict[str, int]:
        """How many replicates are "ok", "truncated", "unconverged" and "failed". Each is counted once.

        Truncated: a simulation hit its limit on events. Unconverged: a fit's `status` says so. Failed: a simulation
        exploded or broke its bound, or there is a NaN or an infinity that none of the others explains. If a
        value is named `identified`, there is also "unidentified", where that is false.
        """
        return {name: int(np.sum(self._conditions == code)) for code, name in enumerate(self._names())}

    def to_frame(self) -> pd.DataFrame:
        """One row for each replicate, and one column for each number. `condition` is as in `counts`."""
        import pandas as pd

        columns = tables.grid_columns(self.grid, self.point) | tables.to_columns(self.values)
        columns[tables.CONDITION] = pd.Categorical.from_codes(self._conditions, self._names())
        return pd.DataFrame(columns, index=pd.Index(self.index, name=tables.INDEX))

    def summary(self, level: float = 0.05, *, unidentified: bool = False) -> pd.DataFrame:
        """A row for each point of the grid and each `quantity`, with every measure's Monte Carlo error as `NAME_mcse`.

        A value named `estimate.x` gets its `bias` and `rmse` from `truth.x`, or from a key of the grid named x; and
        its `coverage` from `lower.x` and `upper.x`. One named `p_value.y` gets the `size` where `null.y` is true and
        the `power` where it is false; or without that, its rate of `rejection`. Any other gets its `mean`.

        `replicates` says how many a row rests on, and `left_out` how many were not sound.

        Args:
            level: At which a p-value rejects.
            unidentified: Whether the estimates of unidentified fits count too. Their p-values always do.
        """
        if not 0 < level < 0.5 or not len(self.index):
            raise InputError(f"A summary needs replicates, and the level of a test, such as 0.05; got {level}.")
        order = np.argsort(self.point, kind="stable")
        points, firsts = np.unique(self.point[order], return_index=True)
        labels, each = tables.grid_columns(self.grid, points), np.split(order, firsts[1:])
        named = [({key: column[at].item() for key, column in labels.items()}, rows) for at, rows in enumerate(each)]
        tested = self.ok | (self._conditions == _CONDITIONS.index("unidentified"))
        return summarised(tables.to_columns(self.values), named, tested if unidentified else self.ok, tested, level)

    def figures(self, level: float = 0.05, *, unidentified: bool = False) -> dict[str, Figure]:
        """The `summary` as matplotlib figures, named "rejection", "bias", "rmse", "coverage" and "mean"."""
        from recjax.studies.figures import figures_of

        return figures_of(self.summary(level, unidentified=unidentified), level)

    def _names(self) -> list[str]:
        return _CONDITIONS[: 4 + any(tables.has_role(name, "identified") for name in self.values)]

    def __repr__(self) -> str:
        return f"<Study of {len(self.index):,} replicates: {', '.join(f'{n:,} {k}' for k, n in self.counts.items())}>"

    @cached_property
    def _conditions(self) -> np.ndarray:
        truncated, unconverged, broken, undefined, vague = np.zeros((5, len(self.index)), bool)
        for name, value in self.values.items():
            inner = tuple(range(1, value.ndim))
            if tables.has_role(name, "outcome"):
                truncated |= np.any(value == Outcome.TRUNCATED, inner)
                broken |= np.any((value != Outcome.TRUNCATED) & (value != Outcome.COMPLETE), inner)
            elif tables.has_role(name, "status"):
                unconverged |= np.any(value != Status.CONVERGED, inner)
            elif tables.has_role(name, "identified"):
                vague |= np.any(value == 0, inner)
            else:
                undefined |= np.any(~np.isfinite(value), inner)
        return np.select([broken, truncated, unconverged, vague, undefined], [3, 1, 2, 4, 3], 0)


_CONDITIONS = ["ok", "truncated", "unconverged", "failed", "unidentified"]
