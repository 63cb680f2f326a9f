import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

jax.config.update("jax_enable_x64", True)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real, third-party data."""
    if not os.environ.get("RECJAX_DATA"):
        pytest.skip("RECJAX_DATA does not name the folder of real data")
    return Path(os.environ["RECJAX_DATA"]).resolve()
