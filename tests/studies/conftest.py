import jax
import pytest


@pytest.fixture(scope="module")
def quick_compilation():
    """Tiny studies spend nearly all their time in the compiler's optimisation passes."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
