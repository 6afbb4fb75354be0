"""Things that look like arrivals and are not: faults, other phases, late arrivals, noise."""

import numpy as np
import obspy
import pandas as pd
import pytest
from obspy.taup import TauPyModel
from scipy import signal

import seisbatch
from tests.helpers import (
    ORIGIN,
    call,
    make_event,
    make_inventory,
    make_trace,
    onset_samples,
    summary,
    table,
    write_sac,
)

TAUP = TauPyModel("prem")
RAW = ["prepare.response=none"]


def run(job, folder, keys=()):
    call("ingest", folder / "in", "--out", folder / "archive")
    output = call("run", job, "--archive", folder / "archive", "--out", folder / "out", keys=keys)
    return table(folder / "out" / "picks.csv").set_index("source_file"), output


def counts(seed, seconds=60, rate=100):
    white = np.random.default_rng(seed).normal(size=seconds * rate)
    return np.round(20 * signal.lfilter([1], [1, -0.9], white))


def spoilt(kind, seed):
    samples = counts(seed)
    at = 2700 + 97 * seed
    if kind == "gap":
        samples[at : at + 800] = 0
    elif kind == "gap on an offset":
        samples += 3000
        samples[at : at + 100] = 0
    elif kind == "spike":
        samples[at] = 20000
    else:
        samples[at:] += 5000
    return samples


@pytest.mark.parametrize("job", ["onset", "pcp"])
@pytest.mark.parametrize("kind", ["gap", "gap on an offset", "spike", "step"])
def test_faults_are_named_with_and_without_a_response(job, kind):
    start = ORIGIN + TAUP.get_travel_times(15, 40, ["PcP" if job == "pcp" else "P"])[0].time - 30
    for seed in range(3):
        results = seisbatch.pick(
            obspy.Stream([make_trace(spoilt(kind, seed), start=start, rate=100)]),
            job,
            inventory=make_inventory(rate=100, place=(50.124, 20)),
            event=make_event(),
            settings={"prepare.marker": None},
        )
        assert ("gap" if "gap" in kind else "glitch") in results.records["reason"][0]
        assert not results.picks["accepted"].any()


def test_an_arrival_beside_a_spike_is_still_picked_and_flagged(tmp_path):
    samples = onset_samples(onset_s=33)
    samples[2600] += 60
    write_sac(tmp_path / "in" / "a", samples)
    picks, _ = run("onset", tmp_path)
    assert picks["accepted"].all() and picks["offset_s"]["a"] == pytest.approx(3, abs=0.05)
    assert "spike or step at -4.0 s" in table(tmp_path / "out" / "records.csv")["fault"][0]


def test_an_arrival_outside_the_search_is_declined_and_located(tmp_path):
    for name, onset_s in (("late", 39), ("early", 21.5), ("inside", 36.5)):
        write_sac(tmp_path / "in" / name, onset_samples(onset_s=onset_s), kstnm=name)
    picks, _ = run("onset", tmp_path)
    assert picks["accepted"].to_dict() == {"early": False, "inside": True, "late": False}
    assert picks["declined"]["late"] == "outside the search: at +9.0 s"
    assert picks["probability"]["late"] < 0.1


@pytest.fixture(scope="module")
def p_alone(tmp_path_factory):
    """Run pcp on a lone P from 500 km deep, in PcP's window. Return the folder and the picks."""
    folder = tmp_path_factory.mktemp("p-alone")
    time_s = np.arange(36000) / 40
    for distance in (76, 78, 79):
        lag_s = (time_s - TAUP.get_travel_times(500, distance, ["P"])[0].time).clip(0)
        samples = counts(distance, 900, 40) + 9000 * lag_s * np.exp(-2 * lag_s) * np.sin(9 * lag_s)
        place = {"evla": 0, "evlo": 0, "stla": 0, "stlo": distance, "evdp": 500, "mag": None}
        write_sac(
            folder / "in" / str(distance),
            samples,
            delta=0.025,
            t0=None,
            kstnm=f"D{distance}",
            **place,
        )
    return folder, run("pcp", folder, RAW)[0]


def test_p_in_the_window_of_pcp_is_declined_as_p(p_alone):
    assert p_alone[1]["declined"].tolist() == ["other phase: P"] * 3


@pytest.mark.parametrize("cause", ["second event", "foreshock"])
def test_another_p_at_the_time_of_pcp_is_declined(tmp_path, cause):
    """A catalogued second event repeats P, or a foreshock is taken for P and the main P for PcP."""
    distance = {"second event": 40, "foreshock": 76}[cause]
    p_s, pcp_s = (TAUP.get_travel_times(100, distance, [name])[0].time for name in ("P", "PcP"))
    time_s = np.arange(48000) / 40
    samples = counts(0, 1200, 40)
    for onset_s in (p_s, pcp_s if cause == "second event" else 2 * p_s - pcp_s):
        lag_s = (time_s - onset_s).clip(0)
        samples += 9000 * lag_s * np.exp(-2 * lag_s) * np.sin(9 * lag_s)
    place = {"evla": 0, "evlo": 0, "stla": 0, "stlo": distance, "evdp": 100, "mag": 5.5}
    write_sac(tmp_path / "in" / "a", samples, delta=0.025, t0=None, **place)
    origins = [ORIGIN, ORIGIN + pcp_s - p_s][: 2 if cause == "second event" else 1]
    rows = "".join(f"{origin},0,0,100,5.5\n" for origin in origins)
    (tmp_path / "in" / "events.csv").write_text("time,latitude,longitude,depth,mag\n" + rows)
    picks, _ = run("pcp", tmp_path, RAW)
    clear = picks[picks["probability"] > 0.5]
    assert len(clear) == 1 and clear["declined"].str.startswith("other phase: P").all()


def test_the_flags_reach_every_export(p_alone, tmp_path):
    for kind in ("quakeml", "sac", "seisbench", "parquet"):
        call("export", p_alone[0] / "out", "--format", kind, "--out", tmp_path / kind, "--declined")
    picks = obspy.read_events(tmp_path / "quakeml")[0].picks
    for pick in picks:
        assert {"declined=other phase: P", "overlap=P"} <= {
            comment.text for comment in pick.comments
        }
    headers = [trace.stats.sac for trace in obspy.read(tmp_path / "sac" / "*")]
    assert [(header.kt0, header.kuser0, header.kuser1) for header in headers] == [
        ("PcP?", "P", "P")
    ] * 3
    assert [header.user0 for header in headers] == pytest.approx(p_alone[1]["q_value"].tolist())
    metadata = table(tmp_path / "seisbench" / "metadata.csv")
    assert metadata["trace_PcP_declined"].tolist() == ["other phase: P"] * len(picks)
    assert set(pd.read_parquet(tmp_path / "parquet" / "picks.parquet")["overlap"]) == {"P"}


def test_pmp_finds_nothing_in_noise_and_gives_no_moho(tmp_path):
    for number in range(60):
        place = {"stla": 10.6 + 0.015 * number, "a": 30, "kstnm": f"N{number}"}
        write_sac(tmp_path / "in" / str(number), counts(number), **place)
    picks, output = run("pmp", tmp_path)
    assert picks["accepted"].sum() <= 1 and "no better than decoys" in output
    assert summary(tmp_path / "out")["moho"]["median_km"] is None
    assert "figures/map-moho.png" not in summary(tmp_path / "out")["files"]


@pytest.mark.parametrize("marker", ["t0", "a"])
@pytest.mark.parametrize("wrong_s", [-0.8, 0.7])
def test_a_wrong_p_is_picked_again_in_a_short_record(tmp_path, marker, wrong_s):
    samples = onset_samples(onset_s=2 - wrong_s, seconds=13)
    write_sac(tmp_path / "in" / "a", samples, **{"b": 16.5, "t0": None, marker: 18.5})
    run("pmp", tmp_path)
    (record,) = table(tmp_path / "out" / "records.csv").to_dict("records")
    assert record["p_from"] == f"marker {marker}"
    assert record["p_shift_s"] == pytest.approx(-wrong_s, abs=0.1)


@pytest.mark.parametrize("distance", [15, 60, 100])
def test_a_train_scores_no_less_as_the_noise_falls(tmp_path, distance):
    time_s = np.arange(-900.0, 7100)
    rng = np.random.default_rng(distance)
    lag = (time_s - distance * 111.2 / 3.7) / (30 + 1.5 * distance)
    train = np.exp(-(lag**2)) * np.sin(
        2 * np.pi * (30 + 1.5 * distance) * (lag / 42 + lag**2 / 300)
    )
    noise = signal.sosfilt(signal.butter(2, 0.1, output="sos"), rng.normal(size=len(time_s)))
    for ratio in (10, 30, 200, 2000):
        place = {"evla": 0, "evlo": 0, "stla": 0, "stlo": distance, "kstnm": f"R{ratio:04d}"}
        samples = train + noise / noise.std() / ratio
        write_sac(
            tmp_path / "in" / str(ratio), samples, delta=1, b=-900, t0=None, kcmpnm="LHZ", **place
        )
    picks, _ = run("surface-qc", tmp_path)
    assert picks["accepted"].all() and np.diff(picks["probability"]).min() > -0.01


@pytest.mark.parametrize("kind", ["random", "shuffled"])
def test_picks_at_meaningless_times_give_no_trend_and_no_map(tmp_path, kind):
    rng, count = np.random.default_rng(1), 8000
    distance = rng.uniform(100, 170, count)
    planted = np.where(
        rng.random(count) < 0.5, -156 - 0.25 * (distance - 125), -228 - 0.44 * (distance - 125)
    )
    offset = rng.uniform(-300, -60, count) if kind == "random" else rng.permutation(planted)
    picks = {"offset_s": offset, "distance_deg": distance, "quality": 0.9}
    picks |= {
        "bounce_latitude": rng.uniform(-80, 80, count),
        "bounce_longitude": rng.uniform(-180, 180, count),
    }
    pd.DataFrame(picks).to_csv(tmp_path / "p.csv", index=False)
    call("gather", "ss", "--picks", tmp_path / "p.csv", "--out", tmp_path / "out")
    values = summary(tmp_path / "out")
    for trend in values["trends"].values():
        assert trend["count"] == 0
        assert trend["slope_s_per_deg"] is None and trend["offset_at_125_deg_s"] is None
    assert not [name for name in values["files"] if "map" in name or "grids" in name]
    assert "no better than shuffled times" in (tmp_path / "out" / "report.html").read_text()
