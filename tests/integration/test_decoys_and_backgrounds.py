"""Every job's count of its false picks, and arrivals planted in a user's own records."""

import re

import numpy as np
import pytest

from tests.helpers import call, onset_samples, spawn, stored, summary, table, write_sac

HALF_EMPTY = {
    "onset": ("P", "simulate.absent=0.5", "simulate.snr=[5, 30]"),
    "pcp": ("PcP", "simulate.absent=0.5", "simulate.snr=[5, 30]", "simulate.phases=[PcP]"),
    "pmp": (
        "PmP",
        "simulate.snr=[20, 100]",
        "prepare.distance_km=[75, 130]",
        "simulate.long_coda=1",
    ),
    "surface-qc": ("Rayleigh", "simulate.absent=0.5", "simulate.distance_deg=[20, 50]"),
    "ss": ("S410S", "simulate.absent=0.5", "simulate.snr=[100, 300]"),
}


def simulate_half_empty(simulated, job, *more_keys):
    _, *keys = HALF_EMPTY[job]
    return simulated(job, 200, "simulate.records_per_event=10", *keys, *more_keys)


def ids_without_arrival(simulated, job, phase):
    records = stored(simulate_half_empty(simulated, job))
    if job == "surface-qc":
        # Its records have only grades, and a train that is graded poor is not a false one. But the
        # same seed gives the same samples, except where a train was left out.
        with_trains = stored(simulate_half_empty(simulated, job, "simulate.absent=0"))
        return {
            record.id
            for record, twin in zip(records, with_trains, strict=True)
            if not np.array_equal(record.traces[0].samples, twin.traces[0].samples)
        }
    return {
        record.id
        for record in records
        if not any(name.startswith(phase) for name in record.labels)
        and record.grades.get(phase, "poor") == "poor"
    }


@pytest.mark.parametrize("job", HALF_EMPTY)
def test_every_job_counts_its_false_picks_and_accepts_by_q_value(simulated, tmp_path, job):
    phase = HALF_EMPTY[job][0]
    common = (job, "--archive", simulate_half_empty(simulated, job), "--out", tmp_path)
    quick = ["stacks.radii_deg=[]"] if job == "ss" else []
    output = call("run", *common, keys=quick)
    values = summary(tmp_path)
    picks = table(tmp_path / "picks.csv")
    decoys = values["decoys"][phase]
    accepted = values["counts"]["accepted"][phase]
    expected = (decoys["accepted"] + 1) * (picks["phase"] == phase).sum() / decoys["windows"]
    assert decoys["windows"] > 100 and decoys["false_share"] == pytest.approx(expected / accepted)
    sentence = f"{phase}: about {round(expected)} of these {accepted} picks are false"
    page = (tmp_path / "report.html").read_text()
    assert sentence in output and sentence in re.search(r"<section.*?</section>", page, re.S)[0]
    assert f"figures/decoys-{phase}.png" in values["files"]
    assert (picks["declined"].isna() == picks["accepted"]).all()

    call("gather", *common, keys=[*quick, "gather.max_q_value=0.1"])
    again = table(tmp_path / "picks.csv")
    assert again["q_value"].equals(picks["q_value"])
    kept = again[again["accepted"] & (again["phase"] == phase)]
    # PmP keeps 43 ± 6 of the 200, and the others 68 or more.
    assert len(kept) > (25 if job == "pmp" else 30) and kept["q_value"].max() <= 0.1
    assert kept["record_id"].isin(ids_without_arrival(simulated, job, phase)).mean() <= 0.2


def test_a_record_too_short_for_a_decoy_is_still_picked(tmp_path):
    write_sac(tmp_path / "in" / "short", onset_samples(onset_s=12, seconds=22), t0=11)
    call("ingest", tmp_path / "in", "--out", tmp_path / "archive")
    common = ("run", "onset", "--archive", tmp_path / "archive", "--out", tmp_path / "out")
    assert "no decoy was searched" in call(*common)
    picks = table(tmp_path / "out" / "picks.csv")
    assert picks["accepted"].all() and picks["q_value"].isna().all()
    assert summary(tmp_path / "out")["decoys"]["P"]["false_share"] is None
    call(*common, keys=["gather.max_q_value=0.05"])
    assert table(tmp_path / "out" / "picks.csv")["declined"].tolist() == ["no decoys"]


def test_decoys_can_be_turned_off_and_change_no_pick(simulated, tmp_path):
    common = ("run", "onset", "--archive", simulated("onset", 8), "--out")
    call(*common, tmp_path / "on")
    call(*common, tmp_path / "off", keys=["decoys.count=0"])
    on, off = (table(tmp_path / name / "picks.csv") for name in ("on", "off"))
    assert on["q_value"].notna().all() and off["q_value"].isna().all()
    assert on.drop(columns="q_value").equals(off.drop(columns="q_value"))


@pytest.fixture(scope="module")
def hum(tmp_path_factory):
    """Return an archive with a hum at 7 Hz and a clear P at 13 Hz. One record is too short."""
    root = tmp_path_factory.mktemp("hum")
    time_s = np.arange(9000) / 100
    lag_s = (time_s - 61).clip(0)
    for number in range(12):
        noise = onset_samples(number, onset_s=99, seconds=90) + 3 * np.sin(14 * np.pi * time_s)
        samples = noise + 900 * np.exp(-2 * lag_s) * np.sin(26 * np.pi * lag_s)
        write_sac(root / "in" / f"{number}.sac", samples, t0=60, o=None, kstnm=f"S{number}")
    write_sac(root / "in" / "short.sac", onset_samples(onset_s=12, seconds=22), t0=11, o=None)
    call("ingest", root / "in", "--out", root / "archive")
    return root / "archive"


def test_planted_records_hold_the_users_noise_and_pulse_at_the_stated_ratio(hum, tmp_path):
    keys = ["simulate.wavelet=own", "simulate.snr=[30, 60]", "simulate.records_per_event=2"]
    common = ("simulate", "onset", "--background", hum, "--records", 40, "--out")
    assert "12 of 13 records used, 1 rejected (too short 1)" in call(
        *common, tmp_path / "1", keys=keys
    )
    records = stored(tmp_path / "1")
    assert len(records) == 40 and 10 < sum("P" in record.labels for record in records) < 30

    def loudest_hz(samples):
        return np.abs(np.fft.rfft(samples, 1000)).argmax() / 10

    for record in records:
        (trace,) = record.traces
        assert loudest_hz(trace.samples[1000:2000]) == pytest.approx(7, abs=0.2)
        assert trace.source_file.endswith(".sac")
        if "P" in record.labels:
            at = round((record.labels["P"] - trace.start_ns) / 1e7)
            pulse, noise = trace.samples[at : at + 100], trace.samples[at - 1000 : at - 50]
            assert loudest_hz(pulse) == pytest.approx(13, abs=0.5)
            ratio = np.abs(pulse).max() / noise.std()
            assert ratio == pytest.approx(record.header("planted_snr_P"), rel=0.25)

    spawn(*common, tmp_path / "2", "--ranks", 2, keys=keys)
    for one, two in zip(records, stored(tmp_path / "2"), strict=True):
        assert one.id == two.id and (one.traces[0].samples == two.traces[0].samples).all()


def test_a_user_without_labels_measures_and_adapts_a_model(hum, tmp_path):
    planted = ("onset", "--archive", tmp_path / "planted", "--out")
    call("simulate", "onset", "--background", hum, "--records", 384, "--out", tmp_path / "planted")
    assert "Recall of P" in call("evaluate", *planted, tmp_path / "before")
    recall = summary(tmp_path / "before", "evaluation")["planted_recall"]["P"]
    # The clearest 30 or so are found at a rate of 98%. One seed in 45 misses three, and
    # fewer than one in 1,000 misses five.
    assert recall["by_snr"][-1]["recall"] > 0.85 and recall["by_snr"][0]["recall"] < 0.7
    assert recall["empty_accepted"] < 0.05 * recall["empty"]

    keys = ["train.epochs=1", "train.learning_rate=0.0001", "train.held_out=0.25"]
    call("train", *planted, tmp_path / "model", "--model", "shipped", keys=keys)
    # Another seed plants in the same noise, which must not be tested on either.
    again = ("--records", 384, "--out", tmp_path / "planted", "--set", "simulate.seed=1")
    call("simulate", "onset", "--background", hum, *again)
    call("evaluate", *planted, tmp_path / "after", "--model", tmp_path / "model")
    counts = summary(tmp_path / "after", "evaluation")["counts"]
    assert (counts["trained_on"], counts["evaluated"]) == (288, 96)


@pytest.mark.parametrize("job", ["pkikp", "pmp", "surface-qc", "ss", "ss-stacks"])
def test_every_job_plants_in_a_background(simulated, tmp_path, job):
    source = simulated(job, 24, "simulate.records_per_event=2")
    call("simulate", job, "--background", source, "--records", 96, "--out", tmp_path / "planted")
    keys = []
    if job.startswith("ss"):
        keys = ["evaluate.pickers=[]"]
    elif job == "surface-qc":
        keys = ["evaluate.learners=[]"]
    call("evaluate", job, "--archive", tmp_path / "planted", "--out", tmp_path, keys=keys)
    recall = summary(tmp_path, "evaluation")["planted_recall"]
    phase = next(name for name in ("PKiKP", "PmP", "Rayleigh", "SS") if name in recall)
    of_phase = recall[phase]
    clear = [row for row in of_phase["by_snr"] if row["median_snr"] > 10]
    counts = [row["planted"] for row in clear]
    assert np.average([row["recall"] for row in clear], weights=counts) > 0.6
    # PmP accepts 10% of empty records, which is ± 4.4% among 48. The others accept 4% or less.
    max_share = 0.25 if job == "pmp" else 0.15
    assert of_phase["empty"] > 25 and of_phase["empty_accepted"] < max_share * of_phase["empty"]


def test_a_background_without_a_usable_record_is_refused_and_nothing_is_lost(hum, tmp_path):
    call("simulate", "pmp", "--records", 4, "--out", tmp_path)
    output = call("simulate", "ss", "--background", hum, "--out", tmp_path, status=1)
    assert f"No record of {hum} can serve as a background" in output and len(stored(tmp_path)) == 4
    assert "is the archive" in call(
        "simulate", "onset", "--background", hum, "--out", hum, status=1
    )
