"""What recjax is measured against: a C loop, a plain scan, and the Hawkes packages."""

import ctypes
import importlib
import os
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax


def c_loop(times: np.ndarray, end: float, params: np.ndarray) -> tuple[Callable[[], Any], Callable[[], Any]]:
    """Calls for the value, and for the value with the gradient."""
    with tempfile.TemporaryDirectory() as folder:
        built, source = Path(folder) / "loop.so", Path(__file__).with_name("loop.c")
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run([os.environ.get("CC", "cc"), *flags, str(source), "-o", str(built), "-lm"], check=True)
        library = ctypes.CDLL(str(built))
    array = np.ctypeslib.ndpointer(np.float64)
    library.value.argtypes = [ctypes.c_long, array, ctypes.c_double, array]
    library.value_and_gradient.argtypes = [*library.value.argtypes, array]
    library.value.restype = library.value_and_gradient.restype = ctypes.c_double
    gradient = np.zeros(4)
    return (
        lambda: library.value(len(times), times, end, params),
        lambda: (library.value_and_gradient(len(times), times, end, params, gradient), gradient),
    )


def plain_scan(params: Any, gaps: Any, tail: float, end: float) -> Any:
    """The likelihood as one would first write it in JAX."""
    mu, kappa, beta, alpha = params

    def step(carry: tuple[Any, Any], gap: Any) -> tuple[tuple[Any, Any], None]:
        mass = carry[0] * jnp.exp(-beta * gap)
        log_rate = jnp.log(mu + beta * mass)
        offspring = kappa * jnp.exp(-alpha * log_rate)
        return (mass + offspring, carry[1] + log_rate - offspring), None

    (mass, total), _ = lax.scan(step, (0.0, 0.0), gaps)
    return total + mass * jnp.exp(-beta * tail) - mu * end


def package(name: str) -> Any:
    """A peer's module, or None with a note if it is not installed."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return importlib.import_module(name)
    except ImportError as error:
        print(f"{name} is left out: {error}.")
        return None
