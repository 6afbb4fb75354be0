"""Measure beams on real arrays, and on pulses planted in their coda."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from obspy.taup import TauPyModel
from scipy import fft

from seisbatch import api, load_results
from seisbatch.core.records import Record
from seisbatch.core.times import NS
from seisbatch.dsp.spectral import ramp
from seisbatch.earth import legs, paths, traveltimes
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.methods.onset import boundaries
from tests import harness
from tests.harness import Measures

#: The picker accepts half of the real pulses that peak at this many times the RMS coda.
ACCEPTED_SNR = 4.5
#: The coda is taken from 75 s before PKiKP's time, where chile-2010 has nothing else.
_CODA_S = -75.0
#: The pulses are this much later than predicted, and the boundary has a step of this height.
_LATE_S, _STEP_KM = 0.4, 3.0


def run(job: str, archive: Path) -> api.Results:
    """Run a job with its default keys, and return its results."""
    with harness.scratch() as out:
        harness.seisbatch("run", job, "--archive", archive, "--out", out)
        return load_results(out)


def yellowknife(archive: Path) -> Measures:
    """Measure the one beam of ScP at Yellowknife, and its stations' picks once they are aligned."""
    results = run("scp", archive)
    depth_km = harness.records(archive)[0].event.depth_km
    (beam,) = results.tables["beams"].to_dict("records")
    picks = results.picks
    (arrival,) = TauPyModel("prem").get_travel_times(depth_km, beam["distance_deg"], ["ScP"])
    return {
        **{
            name: beam[name]
            for name in ("accepted", "score", "slowness_s_per_deg", "slowness_error_s_per_deg")
        },
        "taup_slowness": arrival.ray_param_sec_degree,
        "decoys": results.summary["beams"]["decoys"],
        "aligned": picks["aligned_offset_s"].count(),
        "aligned_scatter_s": picks["aligned_offset_s"].std(),
        "aligned_up": (picks["aligned_polarity"] == 1).sum(),
        "accepted_scatter_s": picks.loc[picks["accepted"], "offset_s"].std(),
        "first_break_scatter_s": picks["picked_offset_s"].std(),
    }


def chile(job: str, archive: Path) -> Measures:
    """Compare the accepted beams of a deep event with their own phase's slowness, and with pP's."""
    results = run(job, archive)
    depth_km = harness.records(archive)[0].event.depth_km
    beams = results.tables["beams"]
    accepted = beams[beams["accepted"]]
    taup = TauPyModel("prem")
    pp_slowness = [
        taup.get_travel_times(depth_km, distance_deg, ["pP"])[0].ray_param_sec_degree
        for distance_deg in accepted["distance_deg"]
    ]
    return {
        **results.summary["beams"],
        "distances_deg": accepted["distance_deg"].tolist(),
        "slowness_from_predicted": (
            accepted["slowness_s_per_deg"] - accepted["predicted_slowness_s_per_deg"]
        ).tolist(),
        "least_slowness_from_pp": np.abs(accepted["slowness_s_per_deg"] - pp_slowness).min(),
        "declined": beams["declined"].value_counts().to_dict(),
        "by_score_alone": (beams["score"] >= 6).sum(),
    }


def with_pulse(record: Record, late_s: float, gain: float, *, coda: bool = True) -> Record:
    """Return a record with a copy of its own P, scaled by `gain`, `late_s` behind PcP's time.

    All that follows P is replaced by coda from later in the record. With `coda=False`, the record
    holds nothing but the copy.
    """
    trace, event = record.traces[0], record.event
    distance_deg = paths.path_of(record).distance_deg
    p_s, pcp_s, pkikp_s = (
        traveltimes.first_s("prem", phase, distance_deg, event.depth_km)
        for phase in ("P", "PcP", "PKiKP")
    )
    samples = trace.samples[:] - trace.samples[:].mean()
    time_s = (trace.start_ns - event.time_ns) / NS + np.arange(len(samples)) / trace.rate_hz

    def delayed(values: np.ndarray, by_s: float) -> np.ndarray:
        size = fft.next_fast_len(len(values), real=True)
        phase_shift = np.exp(-2j * np.pi * fft.rfftfreq(size, 1 / trace.rate_hz) * by_s)
        return fft.irfft(fft.rfft(values, size) * phase_shift, size)[: len(values)]

    pulse = samples * ramp(time_s, p_s - 6, p_s - 4) * ramp(time_s, p_s + 7, p_s + 4)
    changed = gain * delayed(pulse, pcp_s - p_s + late_s)
    if coda:
        kept = ramp(time_s, p_s + 8, p_s + 6)
        background = kept * samples + (1 - kept) * delayed(samples, pcp_s - pkikp_s - _CODA_S)
        changed = background + changed
    return replace(record, traces=(replace(trace, samples=changed),))


def _planted(
    records: Sequence[Record], snr: float, late_s: Callable[[Record], float]
) -> list[Record]:
    """Return the records with pulses that peak at `snr` times the prepared window's RMS coda."""
    job = harness.job("pcp", "decoys.count=0", "prepare.reject_glitches=false")
    coda = prepare_records(job, [with_pulse(record, 0, 0) for record in records], "").windows
    pulses = prepare_records(
        job, [with_pulse(record, 0, 1, coda=False) for record in records], ""
    ).windows
    coda_rms = pd.Series(coda.samples.std(axis=1) * coda.table["peak"], coda.table["record_id"])
    gains = (snr * coda_rms / pd.Series(pulses.table["peak"], pulses.table["record_id"])).dropna()
    return [
        with_pulse(record, late_s(record), gains[record.id])
        for record in records
        if record.id in gains
    ]


def planted(archive: Path, share: float = 2 / 3) -> Measures:
    """Measure beams on pulses at this share of the height that a single record needs.

    Only groups of 10 or more stations are used, and the core-mantle boundary is 3 km deeper below
    every other one. No other phase is named to the job, since the coda that was moved holds none.
    """
    job = harness.job("pcp", "prepare.other_phases=[]", "prepare.distance_deg=[0, 73]")
    originals = harness.records(archive)
    members, deeper_km = [], {}
    large_groups = [rows for rows in job.method.groups(originals).values() if len(rows) >= 10]
    for number, rows in enumerate(large_groups):
        for row in rows:
            members.append(originals[row])
            deeper_km[originals[row].id] = _STEP_KM if number % 2 else 0.0

    def late_s(record: Record) -> float:
        ray = legs.of("prem", "PcP", [paths.path_of(record).distance_deg], [record.event.depth_km])
        return _LATE_S + deeper_km[record.id] * float(ray.reflector_s_per_km[0])

    records = _planted(members, share * ACCEPTED_SNR, late_s)
    results = api.pick_records(job, records)
    picks = results.picks.assign(
        late_s=results.picks["record_id"].map({record.id: late_s(record) for record in records}),
        deeper_km=results.picks["record_id"].map(deeper_km),
    )
    truth = picks.groupby("beam_id")[["late_s", "deeper_km"]].mean()
    beams = results.tables["beams"].join(truth, on="beam_id")
    beams = beams[beams["stations"] >= 10]
    accepted = beams[beams["accepted"]].assign(peak_lag_s=np.nan, predicted_lag_s=np.nan)
    times = boundaries.differential(accepted, "PcP", "P", "prem")[1]
    # The pulse is a copy of P, and so has P's ellipticity and elevation, not PcP's.
    rays = legs.of("prem", "PcP", times["distance_deg"], times["source_depth_km"])
    depth_km = (
        times["cmb_depth_km"]
        + (times["ellipticity_s"] + times["elevation_s"] - _LATE_S) / rays.reflector_s_per_km
    )
    sides = depth_km.groupby(times["deeper_km"] > 1).mean()
    error_s = (times["correlated_residual_s"] - times["late_s"]).abs()
    return {
        "snr": share * ACCEPTED_SNR,
        "single_picks_accepted": picks["accepted"].mean(),
        "groups": len(beams),
        "accepted": len(accepted),
        "median_error_s": error_s.median(),
        "largest_error_s": error_s.max(),
        "median_stated_error_s": times["correlated_error_s"].median(),
        "from_first_breaks_s": (times["residual_s"] - times["late_s"]).abs().median(),
        "step_km": sides.get(True, np.nan) - sides.get(False, np.nan),
    }
