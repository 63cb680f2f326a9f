"""The recursions behind intensity, likelihood and simulation, in pure JAX."""
