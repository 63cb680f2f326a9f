import json

import pytest

from recjax.cli import main
from tests.release.record import assert_keeps_released_fields


def result(folder, *overrides):
    assert main(["model=coupled", *overrides, f"hydra.run.dir={folder}"]) == 0
    return json.loads((folder / "result.json").read_text("utf-8"))


def test_the_report_on_groups(tmp_path):
    found = result(tmp_path, "end=300")
    assert_keeps_released_fields("demo_groups", found)
    assert (found["converged"], found["groups"], len(found["shares"])) == (True, ["0", "1", "2"], 4)
    assert {"coupling.png", "shares.png", "groups.png"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.long_running
@pytest.mark.parametrize("overrides", [["experiment=mean", "end=200"], ["experiment=lln", "horizons=[20,200]"]])
def test_each_group_has_its_exact_mean(tmp_path, overrides):
    found = result(tmp_path, "replicates=256", *overrides)
    assert found["groups"]["exact_rate"] == pytest.approx([1.494, 1.684, 1.796])
    assert next(verdict["passed"] for verdict in found["verdicts"] if verdict["claim"].startswith("Each group"))
