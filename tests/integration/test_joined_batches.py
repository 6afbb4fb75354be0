"""The GPU's way of scanning, and gather's way with large tables, run here on the CPU."""

import numpy as np
import pytest

from seisbatch.engine.gathering import shared_tables
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.batches import Batcher
from tests.helpers import call, summary, table


@pytest.mark.parametrize("job", ["ss", "pcp"])
def test_joined_units_give_full_batches_and_the_same_picks(simulated, tmp_path, monkeypatch, job):
    archive = simulated(job, 320)
    sizes = []
    run_batches = Batcher.__call__

    def counted(self, windows):
        sizes.append(min(len(windows), self.size))
        return run_batches(self, windows)

    monkeypatch.setattr(Batcher, "__call__", counted)
    keys = ["arrays.radius_deg=null" if job == "pcp" else "stacks.radii_deg=[]"]
    joined = [*keys, "compute.join_units=true", "compute.batch_size=128"]
    call("run", job, "--archive", archive, "--out", tmp_path / "joined", keys=joined)
    assert 110 <= max(sizes) <= 128
    call("run", job, "--archive", archive, "--out", tmp_path / "plain", keys=keys)
    found, expected = (table(tmp_path / name / "picks.csv") for name in ("joined", "plain"))
    assert found[["record_id", "phase"]].equals(expected[["record_id", "phase"]])
    assert found["accepted"].equals(expected["accepted"]) and found["accepted"].sum() > 50
    assert found["offset_s"].tolist() == pytest.approx(expected["offset_s"].tolist(), abs=0.002)

    # The results are keyed by unit, so either way of scanning reuses the other's.
    call("scan", job, "--archive", archive, "--out", tmp_path / "joined", keys=keys)
    call("gather", job, "--out", tmp_path / "joined", keys=keys)
    assert summary(tmp_path / "joined")["counts"]["units_computed"] == 0


def test_a_large_table_goes_through_files_and_is_the_same(tmp_path, monkeypatch):
    traces = np.random.default_rng(0).normal(size=(40, 50)).astype("f4")
    parts = [
        {"a": {"trace": traces[row : row + 4], "name": np.array(["x" * row] * 4, object)}, "b": {}}
        for row in range(0, 40, 4)
    ]
    parts[7]["a"]["mark"] = np.ones(4)
    small = shared_tables.SharedTables(tmp_path, World()).concatenate_parts(parts)
    monkeypatch.setattr(shared_tables, "_HELD_BYTES", 2000)
    large = shared_tables.SharedTables(tmp_path, World()).concatenate_parts(parts)
    assert isinstance(large["a"]["trace"], np.memmap) and large["b"] == small["b"] == {}
    assert np.array_equal(large["a"]["trace"], traces)
    np.testing.assert_equal(large["a"], small["a"])
    assert len(list(tmp_path.iterdir())) == 3
