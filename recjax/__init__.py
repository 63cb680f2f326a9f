"""Fit, simulate, check and forecast recursive and Hawkes point processes in JAX."""

from recjax.data.counts import Counts
from recjax.data.events import Events, Outcome
from recjax.data.reading import read
from recjax.errors import InputError, RecjaxWarning

__all__ = ["Counts", "Events", "InputError", "Outcome", "RecjaxWarning", "read"]
