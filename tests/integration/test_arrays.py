"""Beams on made-up arrays, whose times come from TauP and ellipticipy and not from seisbatch."""

import shutil
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

import numpy as np
import obspy
import pytest
from ellipticipy import ellipticity_correction
from obspy.taup import TauPyModel
from scipy import signal

import seisbatch
from seisbatch.api import Results
from seisbatch.methods.onset.arrays import reference, sections
from tests.described import undescribed
from tests.helpers import call, prem_with_reflector, spawn, summary, table, write_sac
from tests.reviewing import Finished, later

TAUP = TauPyModel("prem")
DEPTH_KM = 150.0
RAW = ["prepare.response=none"]


@cache
def _times(phase, middle_deg, depth_km=DEPTH_KM):
    """Return time as a function of distance due east along the equator, with ellipticity."""
    distances = middle_deg + np.array([-2.0, 0, 2])
    model = prem_with_reflector() if "v" in phase else TAUP
    rays = [model.get_ray_paths(depth_km, distance, [phase])[0] for distance in distances]
    times = [ray.time + ellipticity_correction(ray, 90, 0) for ray in rays]
    return np.polynomial.Polynomial.fit(distances, times, 2)


@dataclass
class Array:
    """A made-up array. `phases` holds each phase's height over the noise, and its delay in s."""

    distance_deg: float
    phases: dict
    count: int = 12
    name: str = "A"
    width: float = 1.0
    radius_deg: float = 1.0
    start_s: int = 300
    faults: dict = field(default_factory=dict)
    depth_km: float = DEPTH_KM
    stated_km: float | None = None

    def write(self, folder):
        rng = np.random.default_rng([round(self.distance_deg), self.count])
        self.delays_s = rng.normal(0, 0.25, self.count)
        offsets_deg = self.radius_deg * rng.uniform(-1, 1, (self.count, 2))
        for number, (east, north) in enumerate(offsets_deg):
            fault = self.faults.get(number)
            north = self.width * north
            distance = np.degrees(
                np.arccos(
                    np.cos(np.radians(self.distance_deg + east))
                    * np.cos(np.radians(0.9933 * north))
                )
            )
            rate = 40 if fault == "other rate" else 20
            time_s = np.arange(self.start_s * rate, 1200 * rate) / rate - self.delays_s[number]
            if fault == "clock":
                time_s -= 4
            noise = signal.sosfilt(
                signal.butter(2, (0.7, 3), "band", fs=rate, output="sos"),
                rng.normal(size=len(time_s)),
            )
            samples = noise / noise.std()
            for phase, (height, late_s) in self.phases.items():
                travel_s = _times(phase, self.distance_deg, self.depth_km)(distance)
                lag_s = (time_s - travel_s - late_s).clip(0)
                samples += (
                    height * 5.5 * lag_s * np.exp(-2 * lag_s) * np.sin(8 * lag_s + 1.5 * lag_s**2)
                )
            gain = {"reversed": -1, "dead": 0, "other rate": 1e4}.get(fault, 1)
            place = {
                "evla": 0,
                "evlo": 0,
                "evdp": self.stated_km or self.depth_km,
                "stla": north,
                "stlo": self.distance_deg + east,
            }
            code = f"{self.name}{number:02d}"
            timing = {"delta": 1 / rate, "b": self.start_s, "t0": None}
            write_sac(folder / code, gain * samples, kstnm=code, **timing, **place)
        return self


def run(job, folder, *arrays, keys=()):
    for array in arrays:
        array.write(folder / "in")
    call("ingest", folder / "in", "--out", folder / "archive")
    call("run", job, "--archive", folder / "archive", "--out", folder / "out", keys=[*RAW, *keys])
    return seisbatch.load_results(folder / "out")


def pick(job, folder, array, **keys):
    array.write(folder)
    results = seisbatch.pick(
        obspy.read(folder / "*"), job, settings={"prepare.response": "none", **keys}
    )
    return results.tables["beams"].iloc[0], results.picks


FAULTS = {1: "reversed", 2: "clock", 3: "dead", 4: "other rate"}
#: PcP's delay for each kilometre that the core-mantle boundary lies deeper, at 45°.
S_PER_KM = 2 * np.sqrt(
    13.717**-2 - (TAUP.get_travel_times(DEPTH_KM, 45, ["PcP"])[0].ray_param / 3480) ** 2
)


@dataclass
class Survey:
    folder: Path
    arrays: list
    results: Results


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """Run pcp on four arrays and a lone station.

    Three arrays have a weak PcP, and the first of them has faults and a deeper core. The fourth
    has no PcP.
    """
    folder = tmp_path_factory.mktemp("arrays")
    arrays = [
        Array(45, {"P": (60, 0), "PcP": (3, 3 * S_PER_KM)}, 14, "A", faults=FAULTS),
        Array(50, {"P": (60, 0), "PcP": (3, 0)}, name="B"),
        Array(54, {"P": (60, 0), "PcP": (3, 0)}, name="C"),
        Array(32, {"P": (60, 0)}, name="D"),
        Array(38, {"P": (60, 0), "PcP": (30, 0)}, 1, "E"),
    ]
    return Survey(folder, arrays, run("pcp", folder, *arrays, keys=["arrays.radius_deg=1.9"]))


def by_name(beams):
    return beams.set_index(beams["beam_id"].str[-3]).sort_index()


def test_a_phase_too_weak_for_one_record_is_found_and_measured(survey):
    beams = by_name(survey.results.tables["beams"])
    assert beams["accepted"].tolist() == [True, True, True, False]
    for beam in beams[beams["accepted"]].itertuples():
        arrival = TAUP.get_travel_times(DEPTH_KM, beam.distance_deg, ["PcP"])[0]
        assert beam.slowness_s_per_deg == pytest.approx(arrival.ray_param_sec_degree, abs=0.1)
        assert beam.back_azimuth_deg == pytest.approx(270, abs=3) and beam.q_value < 0.05
        assert 0 < beam.slowness_error_s_per_deg < 0.1 and beam.coherence > 5
    picks = survey.results.picks
    assert (picks.loc[picks["beam_id"] != "", "probability"] >= 0.5).mean() < 0.3


def test_aligned_times_are_the_planted_ones(survey):
    picks = survey.results.picks.set_index("source_file").sort_index()
    array_b = picks[picks.index.str.startswith("B")]
    error_s = array_b["aligned_offset_s"] - array_b["ellipticity_s"] - survey.arrays[1].delays_s
    assert error_s.std() < 0.05 and abs(error_s.mean()) < 0.1
    assert set(array_b["aligned_polarity"]) == {1} and array_b["aligned_correlation"].median() > 0.7
    assert (error_s - error_s.mean()).abs().lt(3 * array_b["aligned_error_s"]).mean() > 0.8
    assert picks.loc[picks.index.str.startswith(("D", "E")), "aligned_offset_s"].isna().all()


def test_a_step_in_the_core_comes_back(survey):
    times = by_name(survey.results.tables["beam_differential"])
    assert times["cmb_depth_km"].tolist() == pytest.approx([2894, 2891, 2891], abs=0.5)
    assert times["amplitude_ratio"].tolist() == pytest.approx([0.05] * 3, rel=0.25)
    assert "figures/map-cmb-depth-beams.png" in survey.results.summary["files"]


def test_faulty_stations_are_listed_and_cost_the_beam_nothing(survey):
    stations = survey.results.tables["array_stations"]
    stations = stations.set_index(stations["record_id"].str.split(".").str[2])
    assert stations.loc[stations["station_flag"] != "", "station_flag"].to_dict() == {
        "A01": "reversed",
        "A02": "clock",
    }
    assert stations.loc[stations["left_out"] != "", "left_out"].str[:4].to_dict() == {"A03": "flat"}
    delays_s = stations["delay_s"].filter(like="A").to_numpy() - survey.arrays[0].delays_s
    assert delays_s[2] - delays_s[0] == pytest.approx(4, abs=0.03)
    assert np.nanstd(np.delete(delays_s, 2)) < 0.02


def test_a_lone_station_is_picked_and_has_its_differential_time(survey):
    (lone,) = survey.results.picks.query("source_file == 'E00'").itertuples()
    assert lone.accepted and lone.beam_id == ""
    (row,) = survey.results.tables["differential"].query("source_file == 'E00'").itertuples()
    true_s = _times("PcP", 38)(row.distance_deg) - _times("P", 38)(row.distance_deg)
    assert row.correlated_s == pytest.approx(true_s, abs=0.05)
    assert row.differential_s == pytest.approx(true_s, abs=0.1)
    assert row.amplitude_ratio == pytest.approx(0.5, rel=0.1)


def test_groups_are_cached_and_the_same_on_two_ranks(survey, tmp_path):
    folder = survey.folder
    keys = [*RAW, "arrays.radius_deg=1.9"]
    common = ("run", "pcp", "--archive", folder / "archive", "--out", tmp_path)
    spawn(*common, "--ranks", 2, keys=keys)
    for name in ("picks", "beams", "differential", "array_stations"):
        on_one_rank = (folder / "out" / f"{name}.csv").read_bytes()
        assert (tmp_path / f"{name}.csv").read_bytes() == on_one_rank
    call(*common, keys=[*keys, "gather.min_beam_score=99"])
    counts = summary(tmp_path)["counts"]
    assert (counts["groups_computed"], counts["groups_reused"]) == (0, 4)
    assert not table(tmp_path / "beams.csv")["accepted"].any()


def test_the_users_table_names_the_groups(survey, tmp_path):
    rows = "".join(
        f"NA;{name}{number:02d};{group}\n"
        for name, count, group in (("B", 9, "=west"), ("C", 2, "few"))
        for number in range(count)
    )
    (tmp_path / "groups.csv").write_text("Network;Station;Group\n" + rows + "NA;B0O;few\n")
    common = ("run", "pcp", "--archive", survey.folder / "archive", "--out", tmp_path / "out")
    output = call(*common, keys=[*RAW, f"arrays.table={tmp_path / 'groups.csv'}"])
    assert "no record for 1 of its stations, such as NA.B0O" in output
    beams = seisbatch.load_results(tmp_path / "out").tables["beams"]
    assert beams[["group", "stations", "declined"]].to_numpy().tolist() == [
        ["=west", 9, ""],
        ["few", 2, "too few stations"],
    ]
    (tmp_path / "groups.csv").write_text("station,group\nB00,one\nB00,two\n")
    assert "line 3" in call(*common, keys=[f"arrays.table={tmp_path / 'groups.csv'}"], status=1)


def test_what_moves_like_pp_is_not_pcp(tmp_path):
    """The catalogue's depth is wrong, so pP comes at PcP's time and not at its own."""
    late_s = _times("PcP", 56)(56) - _times("pP", 56)(56)
    beam, picks = pick(
        "pcp",
        tmp_path,
        Array(56, {"P": (60, 0), "pP": (30, late_s)}),
        **{"prepare.other_phases": ["P", "pP"]},
    )
    assert abs(late_s) > 15 and not beam["accepted"] and not picks["accepted"].any()
    pp_slowness = TAUP.get_travel_times(DEPTH_KM, 56, ["pP"])[0].ray_param_sec_degree
    assert beam["slowness_s_per_deg"] == pytest.approx(pp_slowness, abs=0.2)
    assert picks["declined"].str.fullmatch("other phase: p?P, by its slowness").all()


def test_the_reference_phase_itself_is_beamed(tmp_path):
    array = Array(50, {"P": (30, 1.5)}, 20)
    beam, picks = pick("pcp", tmp_path, array, **{"prepare.phase": "P"})
    ray = TAUP.get_travel_times(DEPTH_KM, beam["distance_deg"], ["P"])[0]
    assert beam["accepted"] and beam["residual_s"] == pytest.approx(1.5, abs=0.3)
    error = abs(beam["slowness_s_per_deg"] - ray.ray_param_sec_degree)
    assert error < 4 * beam["slowness_error_s_per_deg"] < 0.8
    assert (picks.sort_values("record_id")["residual_s"] - array.delays_s).std() < 0.03


def test_an_explosion_with_a_wrong_origin_time_has_differential_times(tmp_path):
    results = run("pcp", tmp_path, Array(52, {"P": (60, 9), "PcP": (20, 9)}, 8, depth_km=0))
    assert results.picks["accepted"].all() and set(results.picks["overlap"]) == {""}
    times = results.tables["differential"]
    assert times["corrected_residual_s"].tolist() == pytest.approx([0] * 8, abs=0.06)
    assert (times["cmb_depth_total_error_km"] > 5 * times["cmb_depth_error_km"]).all()


def test_the_beams_measure_a_wrong_depth_and_correct_for_it(tmp_path):
    phases = {"P": (60, 0), "pP": (40, 0), "sP": (30, 0), "PcP": (10, 0)}
    results = run("pcp", tmp_path, Array(36, phases, stated_km=DEPTH_KM + 30))
    (depth,) = results.tables["source_depths"].itertuples()
    assert depth.measured_depth_km == pytest.approx(DEPTH_KM, abs=5)
    (times,) = results.tables["beam_differential"].itertuples()
    assert abs(times.corrected_residual_s) < 0.25 < abs(times.correlated_residual_s)


def test_one_depth_phase_gives_no_depth_though_its_twin_lies_beyond_those_tried(tmp_path):
    """This pP comes when sP of a source at about 100 km would, and 150 km is not tried."""
    results = run("pcp", tmp_path, Array(36, {"P": (60, 0), "pP": (40, 0)}, stated_km=70))
    (depth,) = results.tables["source_depths"].itertuples()
    assert np.isnan(depth.measured_depth_km) and "only one of pP and sP" in depth.declined


def test_pdp_is_named_with_the_depth_of_its_reflector_and_is_no_pcp(tmp_path):
    results = run("pcp", tmp_path, Array(68, {"P": (60, 0), "Pv2741P": (25, 0)}, 20))
    (pdp,) = results.tables["pdp"].itertuples()
    assert pdp.accepted and pdp.reflector_depth_km == pytest.approx(2741, abs=15)
    assert not results.tables["beams"]["accepted"].any() and not results.picks["accepted"].any()
    assert not len(results.tables["differential"])


def test_a_residual_that_no_topography_could_cause_gives_no_depth(tmp_path):
    results = run("pcp", tmp_path, Array(60, {"P": (60, 0), "PcP": (20, -2.4)}, 8, depth_km=0))
    for name in ("differential", "beam_differential"):
        times = results.tables[name]
        assert len(times) and times["cmb_depth_km"].isna().all()


def test_sensors_side_by_side_give_times_but_no_depth_of_the_core(tmp_path):
    array = Array(52, {"P": (60, 0), "PcP": (20, 0)}, 6, depth_km=0, radius_deg=0.005)
    results = run("pcp", tmp_path, array)
    assert results.summary["differential"] == {"phases": "PcP-P", "count": 6}


def test_an_early_regional_p_does_not_hide_a_punctual_core_phase(tmp_path):
    array = Array(14, {"P": (60, -5), "PKiKP": (20, 0)}, 6, depth_km=10, start_s=100)
    beam, picks = pick("pkikp", tmp_path, array)
    assert beam["reference_residual_s"] == pytest.approx(-5, abs=1)
    assert beam["accepted"] and beam["residual_s"] == pytest.approx(0, abs=0.4)
    assert picks["accepted"].all()


def test_picks_on_an_accepted_beam_are_not_declined_as_a_phase_that_it_rules_out(tmp_path):
    """At 64°, pP of this source is due 0.9 s after PcP, and is 2.5 s/° slower."""
    beam, picks = pick("pcp", tmp_path, Array(64, {"P": (60, 0), "PcP": (20, 0)}))
    assert beam["accepted"] and picks["overlap"].str.contains("pP").all()
    assert picks["accepted"].all() and set(picks["timed_by"]) == {"beam"}


def test_a_station_that_only_rings_has_no_wrong_clock():
    time_s = np.arange(-35, 35, 1 / sections.RATE_HZ)
    rng = np.random.default_rng(0)
    lag_s = (time_s - np.array([0, 0.2, -0.1, 0.1, 0.3, 5])[:, None]).clip(0)
    pulses = lag_s * np.exp(-0.8 * lag_s) * np.sin(4 * lag_s)
    ringing = np.exp(-(((time_s + 6) / 8) ** 2)) * np.sin(4 * time_s)
    traces = np.vstack([pulses, ringing]) + rng.normal(0, 0.003, (7, len(time_s)))
    alignment = reference.aligned(sections.RecordSection(traces, 35), np.ones(7, bool))
    assert alignment.matched.tolist() == [True] * 6 + [False]
    assert alignment.delays_s[5] - alignment.delays_s[0] == pytest.approx(5, abs=0.02)


def test_stations_in_a_line_give_no_direction(tmp_path):
    beam, _ = pick("pcp", tmp_path, Array(50, {"P": (60, 0), "PcP": (4, 0)}, width=0))
    assert beam["accepted"] and np.isnan(beam["back_azimuth_deg"]) and "in a line" in beam["note"]
    assert beam["slowness_s_per_deg"] == pytest.approx(
        beam["predicted_slowness_s_per_deg"], abs=0.1
    )


def test_without_a_reference_phase_the_beam_says_so(tmp_path):
    beam, _ = pick("pcp", tmp_path, Array(50, {"PcP": (20, 0)}))
    assert "no clear P" in beam["note"] and beam["stations"] == 12 and beam["score"] > 0


def test_pkikp_gives_the_outer_cores_thickness_by_itself(tmp_path):
    late_s = 2 * 2 / 10.356  # the inner core's surface lies 2 km deeper, under a steep ray
    array = Array(33, {"P": (60, 0), "PcP": (25, 0), "PKiKP": (15, late_s)}, 6)
    results = run("pkikp", tmp_path, array)
    assert results.summary["differential"]["phases"] == "PKiKP-PcP"
    for name, count in (("differential", 6), ("beam_differential", 1)):
        times = results.tables[name]
        assert times["outer_core_thickness_km"].tolist() == pytest.approx([2260.5] * count, abs=0.3)
        assert times["ellipticity_s"].min() > 0.2


def test_a_converted_phase_reflects_nearer_to_the_source(tmp_path):
    beam, picks = pick("scp", tmp_path, Array(50, {"P": (60, 0), "ScP": (20, 0)}, 6))
    ray = TAUP.get_ray_paths(DEPTH_KM, beam["distance_deg"], ["ScP"])[0].path
    assert beam["accepted"] and picks["accepted"].all()
    assert beam["bounce_longitude"] == pytest.approx(
        np.degrees(ray["dist"][ray["depth"].argmax()]), abs=0.1
    )
    assert (picks["bounce_longitude"] - beam["bounce_longitude"]).abs().max() < 0.5


@pytest.mark.parametrize(
    ("job", "keys"),
    [
        ("scs", []),
        ("pcp", ["prepare.phase=PKKP", "prepare.distance_deg=[85, 115]", "simulate.phases=[]"]),
        ("pcp", ["prepare.phase=P′P′", "prepare.distance_deg=[55, 75]", "simulate.phases=[]"]),  # noqa: RUF001
    ],
)
def test_other_core_phases_run(simulated, tmp_path, job, keys):
    archive = simulated(job, 24, *keys, "simulate.snr=[20, 60]", "simulate.absent=0")
    call("run", job, "--archive", archive, "--out", tmp_path, keys=keys)
    picks = table(tmp_path / "picks.csv")
    assert len(picks) == 24 and picks["accepted"].mean() > 0.6
    assert picks["ellipticity_s"].notna().all()


def test_a_reviewer_overrules_beams_and_their_records(survey, tmp_path):
    out = shutil.copytree(survey.folder / "out", tmp_path / "out")
    done = Finished("pcp", survey.folder / "archive", out, [*RAW, "arrays.radius_deg=1.9"])
    assert not undescribed(out)
    beams = survey.results.tables["beams"]
    rejected, kept = beams.loc[beams["accepted"], "beam_id"][:2]
    (taken,) = beams.loc[~beams["accepted"], "beam_id"]
    before = survey.results.tables["differential"].set_index("record_id")
    members = done.picks[
        done.picks["beam_id"].eq(kept) & done.picks["record_id"].isin(before.index)
    ]
    dropped, moved, unmoved = (
        pick for _, pick in members.query("timed_by == 'beam'")[:3].iterrows()
    )
    done.apply(
        [
            {"group_id": rejected, "phase": "PcP", "accepted": False},
            {"group_id": taken, "phase": "PcP", "accepted": True},
            {"record_id": dropped["record_id"], "accepted": False},
            {"record_id": unmoved["record_id"], "time": unmoved["time"]},
            {"record_id": moved["record_id"], "time": later(moved["time"], 0.7)},
        ]
    )
    q_values = done.picks["q_value"]
    assert "1 accepted and 1 rejected" in done.run() and done.picks["q_value"].equals(q_values)
    tables = seisbatch.load_results(out).tables
    paired = set(tables["beam_differential"]["beam_id"])
    assert taken in paired and rejected not in paired and tables["beams"]["reviewed"].sum() == 2
    after = tables["differential"].set_index("record_id")
    assert dropped["record_id"] not in after.index
    row, expected_s = (
        after.loc[moved["record_id"]],
        before["corrected_residual_s"][moved["record_id"]] + 0.7,
    )
    assert np.isnan(row["correlated_s"])
    assert row["corrected_residual_s"] == pytest.approx(expected_s, abs=0.005)
    same = ["differential_s", "corrected_residual_s"]
    assert after.loc[unmoved["record_id"], same].equals(before.loc[unmoved["record_id"], same])
    assert summary(out)["beams"]["decoys"] == survey.results.summary["beams"]["decoys"]
