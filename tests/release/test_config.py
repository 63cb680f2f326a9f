"""The released groups, choices, keys and defaults. Additions are allowed."""

import functools

import pytest
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

from tests.release.record import RELEASES, recorded


def flat(tree, path=""):
    if not isinstance(tree, dict) or not tree:
        return {path: tree}
    return {key: item for name in tree for key, item in flat(tree[name], f"{path}.{name}".removeprefix(".")).items()}


@functools.cache
def composed(overrides):
    """Every key with its default. Hydra's own are left unresolved, since they hold the time of day."""
    with initialize_config_module("recjax.configs", version_base="1.3"):
        config = compose("config", overrides.split(), return_hydra_config=True)
    hydra = OmegaConf.to_container(config.hydra)
    config.experiment = hydra["runtime"]["choices"]["experiment"]
    job = OmegaConf.masked_copy(config, [key for key in config if key != "hydra"])
    return flat(OmegaConf.to_container(job, resolve=True) | {"hydra": hydra})


@pytest.mark.parametrize(
    ("release", "overrides"),
    [(release, overrides) for release in RELEASES for overrides in recorded(release, "config.json")["choices"]],
)
def test_a_choice_keeps_its_keys_and_defaults(release, overrides):
    record = recorded(release, "config.json")
    choice, found = record["choices"][overrides], composed(overrides)
    expected = {key: value for key, value in record["default"].items() if key not in choice["drops"]} | choice["sets"]
    if expected.get("data.blank") == "unreported":
        expected["data.blank"] = None  # which means the same, and lets the reader tell whether it was given
    if "kinds" in expected:  # the calibration may gain kinds
        found = found | {"kinds": [kind for kind in found["kinds"] if kind in expected["kinds"]]}
    assert {key: found.get(key, "no such key") for key in expected} == expected
