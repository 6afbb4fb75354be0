"""A SeisBench model as the picker of `onset`, against SeisBench's own `classify`."""

import json
import os
import shutil

import numpy as np
import obspy
import pytest
import seisbench.models
import torch

import seisbatch
from tests.described import undescribed
from tests.helpers import ORIGIN, call, spawn, summary, table, write_sac
from tests.reviewing import embedded

PICKER = ["picker=seisbench"]
RATE_HZ = 100
STEPS = 200


def waves(rng, count, p_s, s_s, snr):
    """Return noise (3, count) with a P that is mostly vertical, and an S that is mostly level."""
    time_s = np.arange(count) / RATE_HZ
    samples = rng.normal(size=(3, count))
    for onset_s, sizes, hertz in ((p_s, (1, 0.3, 0.3), 8), (s_s, (0.4, 1.5, 1.5), 3)):
        lag_s = (time_s - onset_s).clip(0)
        pulse = np.sin(2 * np.pi * hertz * lag_s) * np.exp(-lag_s / 1.2)
        samples += snr * np.outer(np.multiply(sizes, rng.choice([-1, 1], 3)), pulse)
    return samples


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """Train a PhaseNet for a few seconds, save it as SeisBench does, and return its files' name."""
    torch.manual_seed(0)
    rng = np.random.default_rng(0)
    network = seisbench.models.PhaseNet(phases="PSN")
    optimiser = torch.optim.Adam(network.parameters(), 0.01)
    time_s = np.arange(network.in_samples) / RATE_HZ
    for step in range(STEPS):
        p_s = rng.uniform(-3, 27, 8)
        onsets_s = np.column_stack([p_s, p_s + rng.uniform(2, 8, 8)])
        onsets_s[:1] = 99
        samples = np.array([waves(rng, len(time_s), *two, rng.uniform(5, 30)) for two in onsets_s])
        target = np.exp(-0.5 * ((time_s - onsets_s[..., None]) / 0.2) ** 2)
        target = np.concatenate([3 * target, (1 - target.sum(1, keepdims=True)).clip(0)], 1)
        logits = network(network.annotate_batch_pre(torch.tensor(samples).float(), {}), logits=True)
        loss = -(torch.tensor(target) * logits.log_softmax(1)).sum(1).mean()
        optimiser.param_groups[0]["lr"] = 0.02 * min(1, 3 * (1 - step / STEPS))
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    path = tmp_path_factory.mktemp("model") / "small"
    network.save(path)
    return path


def write_record(folder, number, snr=20, channels="ZNE", lead_s=30, **header):
    """Write a record with P near its marker and S 5 s later, 40 km from its event. Return P."""
    rng = np.random.default_rng(number)
    p_s = lead_s + rng.uniform(-4, 4)
    samples = waves(rng, (lead_s + 40) * RATE_HZ + 1, p_s, p_s + 5, snr)
    for name, component in zip(channels, samples, strict=False):
        header |= {"kstnm": f"S{number}", "kcmpnm": f"HH{name}", "t0": lead_s, "o": lead_s - 7}
        write_sac(folder / f"{number}.{name}.sac", component, stla=10.33, a=p_s, **header)
    return p_s


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    """Return the folder of 40 records with arrivals and 20 without, and of their archive."""
    folder = tmp_path_factory.mktemp("records")
    for number in range(60):
        write_record(folder / "in", number, snr=20 if number < 40 else 0)
    call("ingest", folder / "in", "--out", folder / "archive")
    return folder


def run(records, model, out, *keys, status=0):
    paths = ("--archive", records / "archive", "--model", model, "--out", out)
    return call("run", "onset", *paths, keys=[*PICKER, *keys], status=status)


def test_the_picks_are_those_of_classify_and_noise_is_declined(records, model, tmp_path):
    output = run(records, model, tmp_path)
    picks = table(tmp_path / "picks.csv")
    picks["station"] = picks["record_id"].str.split(".").str[2]
    classified = seisbench.models.PhaseNet.load(model).classify(obspy.read(records / "in" / "*"))
    theirs = {}
    for pick in sorted(classified.picks, key=lambda pick: pick.peak_value):
        theirs[pick.trace_id.split(".")[1], pick.phase] = pick
    planted = picks["station"].str[1:].astype(int) < 40
    clear = picks[planted & (picks["probability"] > 0.3)]
    assert (clear["phase"].value_counts()[["P", "S"]] >= 30).all() and clear["accepted"].all()
    for pick in clear.itertuples():
        expected = theirs[pick.station, pick.phase]
        assert abs(obspy.UTCDateTime(pick.time) - expected.peak_time) < 0.011
        assert pick.probability == pytest.approx(expected.peak_value, abs=1e-3)
    assert picks.loc[~planted, "accepted"].mean() < 0.25
    assert clear["after_p_s"].median() == pytest.approx(5, abs=0.3)
    values = summary(tmp_path)
    assert all(values["decoys"][phase]["better_than_decoys"] for phase in "PS")
    assert values["provenance"]["model"]["name"] == "SeisBench PhaseNet"
    assert not undescribed(tmp_path)
    shown = {
        item["name"]["phase"]: item["view"] for item in embedded(tmp_path / "review.html")["items"]
    }
    assert [shown[phase]["waveform"]["label"] for phase in "PS"] == ["Z", "N"]
    assert "Components: ZNE 60" in output and "figures/s-minus-p.png" in values["files"]


def test_ranks_and_batches_change_no_pick(records, model, tmp_path):
    run(records, model, tmp_path / "one", "compute.batch_size=3")
    paths = ("--archive", records / "archive", "--model", f"{model}.json", "--ranks", 2)
    home = tmp_path / "file"  # no folder can be made in it, as in a read-only image
    home.touch()
    environment = os.environ | {"SEISBENCH_CACHE_ROOT": str(home / "cache")}
    output = spawn("run", "onset", *paths, "--out", tmp_path / "two", keys=PICKER, env=environment)
    assert "Precalculating" not in output  # as SeisBench's models of depth do when they are built
    one, two = (table(tmp_path / name / "picks.csv") for name in ("one", "two"))
    assert one["probability"].to_numpy() == pytest.approx(two["probability"], abs=1e-4)
    assert one["time"][one["probability"] > 0.3].equals(two["time"][one["probability"] > 0.3])


def test_odd_components_and_short_records_are_picked(model, tmp_path):
    true_s = [
        write_record(tmp_path / "in", 0, channels="Z12") - 30,
        write_record(tmp_path / "in", 1, channels="Z") - 30,
    ]
    write_record(tmp_path / "in", 2, channels="NE")
    true_s.append(write_record(tmp_path / "in", 3, lead_s=10) - 10)
    stream = obspy.read(tmp_path / "in" / "*")
    stream.select(station="S3").trim(endtime=ORIGIN + 24)
    results = seisbatch.pick(stream, "onset", model=model, settings={"picker": "seisbench"})
    by_station = {"by": "record_id", "key": lambda names: names.str.split(".").str[2]}
    rows = results.records.sort_values(**by_station)
    assert rows["components"].fillna("").tolist() == ["Z12", "Z", "", "ZNE"]
    assert rows["reason"].iloc[2].startswith("missing component")
    offsets_s = results.picks.query("phase == 'P'").sort_values(**by_station)["offset_s"]
    assert offsets_s.to_numpy() == pytest.approx(true_s, abs=0.4)


def test_labels_evaluate_it_beside_sta_lta(records, model, tmp_path):
    paths = ("--archive", records / "archive", "--model", model, "--out", tmp_path)
    call("evaluate", "onset", *paths, keys=PICKER)
    errors = summary(tmp_path, "evaluation")["errors"]
    assert errors["first_break"]["median_s"] < 0.4 and errors["stalta_aic"]["count"] == 60


def test_a_name_is_found_in_the_cache_and_never_downloaded(records, model, tmp_path, monkeypatch):
    monkeypatch.setenv("SEISBENCH_CACHE_ROOT", str(tmp_path / "cache"))
    output = run(records, "instance", tmp_path / "out", status=1)
    assert "There is no SeisBench model instance" in output and "from_pretrained" in output
    folder = tmp_path / "cache" / "models" / "v3" / "phasenet"
    folder.mkdir(parents=True)
    for suffix in ("pt", "json"):
        (folder / f"instance.{suffix}.v2").write_text("outdated")
        shutil.copy(f"{model}.{suffix}", folder / f"instance.{suffix}.v10")
    paths = ("--archive", records / "archive", "--model", "instance", "--out", tmp_path / "out")
    script = call("submit", "onset", *paths, "--steps", "scan", "--dry-run", keys=PICKER)
    assert str(folder / "instance.pt.v10") in script
    call("scan", "onset", *paths, keys=PICKER)
    assert "P: about" in call("gather", "onset", "--out", tmp_path / "out", keys=PICKER)
    shutil.copytree(folder, folder.with_name("eqtransformer"))
    assert "phasenet/instance" in run(records, "instance", tmp_path / "out", status=1)


@pytest.mark.parametrize("name", ["EQTransformer", "GPD", "PhaseNetLight"])
def test_other_architectures_are_recognised_and_agree_with_annotate(name, tmp_path):
    torch.manual_seed(0)
    network = getattr(seisbench.models, name)(**({"phases": "PSN"} if name == "GPD" else {}))
    network.save(tmp_path / "untrained")
    write_record(tmp_path / "in", 0)
    stream = obspy.read(tmp_path / "in" / "*").detrend("demean")
    keys = {"picker": "seisbench"}
    picks = seisbatch.pick(stream, "onset", model=tmp_path / "untrained", settings=keys).picks
    (curve,) = network.annotate(stream).select(channel="*_P")
    (pick,) = picks.query("phase == 'P'").itertuples()
    expected = np.interp(obspy.UTCDateTime(pick.time).timestamp, curve.times("timestamp"), curve)
    assert pick.probability == pytest.approx(expected, abs=1e-3)


class RunsCode:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_bad_models_are_refused_and_none_runs_code(records, model, tmp_path):
    def refusal(name, *keys):
        return run(records, tmp_path / name, tmp_path / "out", *keys, status=1)

    for name in ("pickle", "cut", "other"):
        shutil.copy(f"{model}.json", tmp_path / f"{name}.json")
    torch.save({"weight": RunsCode(tmp_path / "ran")}, tmp_path / "pickle.pt")
    assert "could run code" in refusal("pickle") and not (tmp_path / "ran").exists()
    (tmp_path / "cut.pt").write_bytes(model.with_suffix(".pt").read_bytes()[:5000])
    assert "cut.pt" in refusal("cut")
    torch.save({"weight": torch.zeros(3)}, tmp_path / "other.pt")
    assert "do not fit any SeisBench model" in refusal("other")
    assert "no model class Nope" in refusal("other", "seisbench.architecture=Nope")
    (tmp_path / "other.json").write_text(json.dumps([]))
    assert "does not describe" in refusal("other")
    shutil.copy(f"{model}.pt", tmp_path / "alone.pt")
    assert "alone.json cannot be read" in refusal("alone")
    seisbench.models.DeepDenoiser().save(tmp_path / "denoiser")
    assert "no probability of P or S" in refusal("denoiser", "seisbench.architecture=DeepDenoiser")
    paths = ("--archive", records / "archive", "--out", tmp_path / "out")
    assert "needs --model" in call("run", "onset", *paths, keys=PICKER, status=1)
    assert "picks P and S" in call("run", "pcp", *paths, keys=PICKER, status=1)
