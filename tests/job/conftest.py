import pytest
from hydra import compose, initialize_config_dir

from recjax.cli import CONFIGS
from recjax.job import Job


@pytest.fixture
def job(tmp_path, monkeypatch):
    """A job from overrides, in a scratch folder."""
    monkeypatch.chdir(tmp_path)
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        yield lambda *overrides: Job(compose("config", list(overrides)), tmp_path, overrides)
