"""The `recjax` command: Hydra's entry point."""

import contextlib
import os
import sys
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from unittest import mock

import hydra
import jax
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from recjax.errors import InputError

CONFIGS = Path(str(resources.files("recjax.configs")))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = sys.argv[1:] if arguments is None else list(arguments)
    try:
        with mock.patch.object(sys, "argv", ["recjax", *arguments]), mock.patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
            hydra.main(str(CONFIGS), "config", version_base="1.3")(_task)()
    except (InputError, HydraException, OmegaConfBaseException) as error:
        print("Error:", " ".join(str(error).split()), file=sys.stderr)
        return 1
    return 0


def _task(config: DictConfig) -> None:
    from recjax.job import Job, running

    jax.config.update("jax_enable_x64", True)
    if config.devices is not None:
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", os.cpu_count() if config.devices == "all" else config.devices)
    running.run(Job(config, Path(HydraConfig.get().runtime.output_dir)))


if __name__ == "__main__":
    sys.exit(main())
