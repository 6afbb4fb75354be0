"""The pcp, pkikp, onset and pmp jobs on simulated records, against what was planted."""

import numpy as np
import pytest
from obspy.taup import TauPyModel

from tests.helpers import ORIGIN, call, onset_samples, stored, summary, table, write_sac


@pytest.fixture(scope="module")
def core(simulated):
    return simulated("pcp", 384, "simulate.records_per_event=64")


def test_differential_times_are_the_planted_ones(core, tmp_path):
    call("run", "pcp", "--archive", core, "--out", tmp_path / "pcp")
    keys = [f"gather.differential_with={tmp_path / 'pcp'}"]
    assert "PKiKP-PcP" in call(
        "run", "pkikp", "--archive", core, "--out", tmp_path / "pkikp", keys=keys
    )
    differential = table(tmp_path / "pkikp" / "differential.csv").set_index("record_id")
    records = {
        record.id: record
        for record in stored(core)
        if record.id in differential.index and {"PcP", "PKiKP"} <= set(record.labels)
    }
    errors = [
        differential.loc[name, "differential_s"]
        - (record.labels["PKiKP"] - record.labels["PcP"]) / 1e9
        for name, record in records.items()
    ]
    # Of the 384 records, 85 ± 8 have a differential time, and a few of those lack a label.
    assert len(errors) > 55 and np.median(np.abs(errors)) < 0.06

    name, record = next(iter(records.items()))
    pcp, pkikp = TauPyModel("prem").get_travel_times(
        record.event.depth_km, differential.loc[name, "distance_deg"], ["PcP", "PKiKP"]
    )
    predicted = differential.loc[name, "differential_s"] - differential.loc[name, "residual_s"]
    assert predicted == pytest.approx(pkikp.time - pcp.time, abs=0.05)

    records = table(tmp_path / "pcp" / "records.csv")
    flagged = records["overlap"].fillna("").str.split().map(lambda phases: "P" in phases)
    assert flagged[records["distance_deg"] > 78].all()
    assert not flagged[records["distance_deg"] < 60].any()


def test_the_networks_beat_sta_lta(core, tmp_path):
    call("evaluate", "pcp", "--archive", core, "--out", tmp_path)
    evaluation = summary(tmp_path, "evaluation")
    # The accuracy is 92%, and its standard error among 384 records is 1.4%.
    assert evaluation["grading"]["accuracy"] > 0.88
    network, stalta = evaluation["errors"]["first_break"], evaluation["errors"]["stalta_aic"]
    # A few large misses make the means, so their ratio of 0.33 scatters by 0.1. That of the
    # medians is 0.2, and steady.
    assert network["mean_s"] < 0.65 * stalta["mean_s"]
    assert network["median_s"] < 0.5 * stalta["median_s"]
    assert {"figures/confusion.png", "figures/training-size.png"} <= set(evaluation["files"])


def test_an_unknown_phase_is_refused_before_any_work(core, tmp_path):
    output = call(
        "run", "pcp", "--archive", core, "--out", tmp_path, keys=["prepare.phase=Pxx"], status=1
    )
    assert "no phase 'Pxx'" in output


def test_pmp_needs_the_waveform_and_finds_the_planted_moho(simulated, tmp_path):
    archive = simulated("pmp", 1600, "simulate.snr=[8, 100]")
    call("evaluate", "pmp", "--archive", archive, "--out", tmp_path)
    evaluation = summary(tmp_path, "evaluation")
    # The precision is 85%, and its standard error with 550 arrivals is 1.5%.
    assert evaluation["precision_at_paper_recall"] > 0.81 and evaluation["mean_error_s"] < 0.33
    assert evaluation["no_waveform"]["precision_at_paper_recall"] < 0.6
    call("run", "pmp", "--archive", archive, "--out", tmp_path)
    assert summary(tmp_path)["moho"]["planted_median_error_km"] < 2
    assert "figures/map-moho.png" in summary(tmp_path)["files"]


def test_pmp_takes_p_from_a_marker_a_table_or_the_onset_job(tmp_path):
    headers = {
        "marked": {"a": 31.5},
        "listed": {},
        "picked": {},
        "near": {"stla": 10.1},
        "deep": {"evdp": 40},
    }
    for number, (name, header) in enumerate(headers.items()):
        write_sac(
            tmp_path / "in" / name, onset_samples(number), origin=ORIGIN + 999 * number, **header
        )
    (tmp_path / "p.csv").write_text(f"source_file,phase,time\nlisted,P,{ORIGIN + 999 + 31.5}\n")
    common = ("--archive", tmp_path / "archive", "--out")
    call("ingest", tmp_path / "in", "--out", tmp_path / "archive")
    assert "no P 2" in call("run", "pmp", *common, tmp_path / "pmp")
    call("run", "onset", *common, tmp_path / "onset")
    keys = [f"prepare.p_table={tmp_path / 'p.csv'}", f"prepare.p_picks={tmp_path / 'onset'}"]
    call("run", "pmp", *common, tmp_path / "pmp", keys=keys)
    records = table(tmp_path / "pmp" / "records.csv")
    outcomes = records["p_from"].fillna(records["reason"].str.partition(":")[0]).tolist()
    assert outcomes == [
        "marker a",
        "p.csv",
        "picks.csv",
        "distance out of range",
        "depth out of range",
    ]
