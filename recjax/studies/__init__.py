"""Simulation studies. `recjax.study` runs them; the functions here are ready-made replicates for it."""

from recjax.studies.replicates import estimates, totals
from recjax.studies.resampling import bootstrapped

__all__ = ["bootstrapped", "estimates", "totals"]
