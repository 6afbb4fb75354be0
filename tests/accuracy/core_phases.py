"""Measure core phases of explosions, of a source with a wrong depth, and beside a planted PdP."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from seisbatch.core.records import Record
from seisbatch.core.times import NS
from seisbatch.dsp.spectral import ramp
from seisbatch.earth import paths, topsides, traveltimes
from tests import harness
from tests.accuracy import real_arrays, spoiled
from tests.accuracy.in_memory import Scan
from tests.accuracy.spoiled import Records
from tests.harness import Measures

_EVENT = "chile-2010"
#: A true PcP of that event comes within this of the time that its observed P predicts.
_TRUE_S = 2.5
_PDP_HEIGHT_KM = 250


def nuclear_tests(archive: Path) -> Measures:
    """Measure the groups, the KTK beam of 1990-08-16, and the PcP-P times of the explosions."""
    results = real_arrays.run("pcp", archive)
    beams, picks, times = results.tables["beams"], results.picks, results.tables["differential"]
    is_ktk = beams["beam_id"].str.startswith("19900816") & beams["group"].str.contains("KTK")
    (beam,) = beams[is_ktk].to_dict("records")
    stations = results.tables["array_stations"]
    of_beam = picks[picks["beam_id"] == beam["beam_id"]]
    repeats = results.tables["repeats"]
    at_mol = repeats[
        repeats["station"].str.contains("MOL") & (repeats["source_longitude_deg"] > 85)
    ]
    lop_nor = picks["record_id"].isin(times["record_id"]) & picks["source_file"].str.contains("CHI")
    picked_at_mol = picks[lop_nor & picks["record_id"].str.contains("MOL")].merge(
        results.records[["record_id", "reference_residual_s"]]
    )
    of_mol_s = times.loc[
        times["record_id"].isin(picked_at_mol["record_id"]), "corrected_residual_s"
    ]
    return {
        **{name: results.summary["beams"][name] for name in ("groups", "aligned", "clock")},
        "ktk": {
            "accepted": beam["accepted"],
            "score": beam["score"],
            "largest_delay_s": stations.loc[stations["beam_id"] == beam["beam_id"], "delay_s"]
            .abs()
            .max(),
            "sensors": len(of_beam),
            "first_breaks_range_s": np.ptp(of_beam["offset_s"]),
            "median_stated_error_s": of_beam["error_s"].median(),
            "picked_singly_range_s": np.ptp(of_beam["picked_offset_s"]),
        },
        "times": len(times),
        "lop_nor_at_mol": {
            "shots": len(of_mol_s),
            "range_s": np.ptp(of_mol_s),
            "reported": at_mol[["events", "range_s"]].to_dict("records"),
            "picked_singly_range_s": np.ptp(
                picked_at_mol["picked_offset_s"] - picked_at_mol["reference_residual_s"]
            ),
        },
        "differential": results.summary["differential"],
        "decoys": results.summary["decoys"]["PcP"],
        "beam_decoys": results.summary["beams"]["decoys"],
    }


def _time_s(phase: str, record: Record) -> float:
    distance_deg = paths.path_of(record).distance_deg
    return traveltimes.first_s("prem", phase, distance_deg, record.event.depth_km)


def after_first_s(job: str, record: Record) -> float:
    """Return how long after P, or after S for ScS, the job's phase is due on a record."""
    phase = harness.job(job).settings.prepare.phase
    return _time_s(phase, record) - _time_s("S" if job == "scs" else "P", record)


@cache
def _groups(job: str) -> list[Records]:
    """Return the groups of the real event in which the job's phase lies 8 s or more after P."""
    records = spoiled.real_records(_EVENT)
    groups = (
        [records[row] for row in rows] for rows in harness.job(job).method.groups(records).values()
    )
    return [group for group in groups if all(after_first_s(job, one) >= 8 for one in group)]


def some_groups(job: str, rng: np.random.Generator, *, among_depth_phases: bool = False) -> Records:
    """Return up to 12 stations from each of six groups of the real event.

    `among_depth_phases` takes only groups at 56-69°, where pP and sP cross a hidden PcP.
    """
    groups = _groups(job)
    if among_depth_phases:
        groups = [group for group in groups if 56 < paths.path_of(group[0]).distance_deg < 69]
    return [record for row in rng.permutation(len(groups))[:6] for record in groups[row][:12]]


def without(job: str, records: Records) -> Records:
    """Return the records with coda of a minute later in place of the job's phase.

    ScS is of a larger and shallower event than the others, and so lasts far longer.
    """
    before_s, after_s = (10, 30) if job == "scs" else (4, 6)
    phase = harness.job(job).settings.prepare.phase

    def emptied(record: Record) -> Record:
        traces = []
        for trace in record.traces:
            samples = trace.samples - trace.samples.mean()
            time_s = (trace.start_ns - record.event.time_ns) / NS - _time_s(phase, record)
            time_s += np.arange(len(samples)) / trace.rate_hz
            share = ramp(time_s, -before_s - 2, -before_s) * ramp(time_s, after_s + 2, after_s)
            later = np.roll(samples, -round(60 * trace.rate_hz))
            mixed = np.sqrt(1 - share**2) * samples + share * later
            traces.append(replace(trace, samples=mixed))
        return replace(record, traces=tuple(traces))

    return [emptied(record) for record in records]


def wrong_depths(errors_km: tuple[float, ...] = (0, 30, -30)) -> Measures:
    """Count the false and the true PcP of a real event whose depth is stated wrongly.

    A pick or a beam is false if it lies over 2.5 s from where the true depth and the observed P put
    PcP. On a record without a clear P, the median residual of P stands in.
    """
    job = harness.job("pcp")
    originals = spoiled.real_records(_EVENT)
    measures = {}
    for error_km in errors_km:
        records = spoiled.too_deep(originals, error_km)
        scan = Scan(job, records)
        summary = scan.summarise(job)
        results = scan.results
        residuals_s = results.records.set_index("record_id")["reference_residual_s"]
        picks = results.picks.query("accepted")
        beams = results.groups["beams"].query("accepted")
        pick_lags_s = picks["offset_s"] - picks["record_id"].map(residuals_s).fillna(
            residuals_s.median()
        )
        beam_lags_s = beams["offset_s"] - beams["reference_residual_s"]
        (depth,) = results.groups["source_depths"].to_dict("records")
        measures[f"{error_km:+g} km"] = {
            "picks": len(picks),
            "false_picks": (pick_lags_s.abs() > _TRUE_S).sum(),
            "beams": beams["group"].tolist(),
            "false_beams": (beam_lags_s.abs() > _TRUE_S).sum(),
            "by_threshold_alone": (results.picks["probability"] >= 0.5).sum(),
            **{name: depth[name] for name in ("measured_depth_km", "pP_minus_P_s", "declined")},
            "beam_differential": summary.values["beam_differential"],
        }
    return measures


def planted_pdp(size: float = 0.3) -> Measures:
    """Measure a PdP of this share of P, planted in real coda that holds no PcP."""
    records = []
    for group in _groups("pcp"):
        for record in group:
            distance_deg = paths.path_of(record).distance_deg
            if distance_deg > 64:
                rays = topsides.of("prem", distance_deg, record.event.depth_km)
                late_s = float(np.interp(_PDP_HEIGHT_KM, topsides.HEIGHTS_KM, rays.time_s))
                records.append(real_arrays.with_pulse(record, late_s, size))
    job = harness.job("pcp")
    scan = Scan(job, records)
    summary = scan.summarise(job)
    named = summary.tables["pdp"].query("accepted")
    errors_km = (named["height_above_core_km"] - _PDP_HEIGHT_KM).abs()
    return {
        **summary.values["pdp"],
        "height_km": named["height_above_core_km"].median(),
        "largest_error_km": errors_km.max(),
        "pcp_picks": scan.results.picks["accepted"].sum(),
        "pcp_beams": summary.values["beams"]["accepted"],
        "pcp_picks_by_threshold_alone": (scan.results.picks["probability"] >= 0.5).sum(),
        "core_depths": sum(
            summary.tables[name].reindex(columns=["cmb_depth_km"])["cmb_depth_km"].count()
            for name in ("differential", "beam_differential")
        ),
        "declined": summary.tables["pdp"]["declined"].value_counts().to_dict(),
    }
