import csv

import numpy as np
from matplotlib.image import imread

from tests.support.running import cli


def test_the_quick_reproduction(tmp_path):
    result = cli("reproduce", "--quick", "--out", tmp_path)
    assert result.exit_code == 0

    def table(name):
        with (tmp_path / f"{name}.csv").open(encoding="utf-8") as file:
            return list(csv.DictReader(file))

    for name in ("figure2", "figure3", "figure4", "figure5", "figure7", "table3"):
        assert imread(tmp_path / f"{name}.png").std() > 0.05
        assert len(table(name)) >= 4
    assert max(abs(float(row["theory_db"]) - float(row["simulation_db"])) for row in table("figure3")) < 1
    matched = table("figure4-settings")
    assert (len(matched), np.ptp([float(row["early_db"]) for row in matched]) < 0.1) == (6, True)
    assert all(
        float(row["hysteresis_frozen_rmse_um"]) < float(row["efln-isr_paper_rmse_um"])
        for row in table("table3")
    )
    assert result.stdout.count("NOT HELD") == sum(row["held"] == "False" for row in table("claims")) > 0


def test_a_folder_with_other_files_is_left_alone(tmp_path):
    (tmp_path / "figure2.png").write_text("mine")
    assert (cli("reproduce", "--out", tmp_path).exit_code, (tmp_path / "figure2.png").read_text()) == (
        2,
        "mine",
    )
