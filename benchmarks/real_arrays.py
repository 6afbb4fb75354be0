"""Beams on real arrays, and on pulses planted in their coda."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from obspy.taup import TauPyModel
from scipy import fft

from benchmarks import harness, loyalty
from benchmarks.false_picks import Measures
from seisbatch import api, load_results
from seisbatch.core.records import Record
from seisbatch.core.times import NS
from seisbatch.dsp.spectral import ramp
from seisbatch.earth import legs, paths, traveltimes
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.methods.onset import boundaries

#: The picker accepts half of the real pulses that peak at this many times the RMS coda.
ACCEPTED_SNR = 4.5
#: Where the pulses go: this long before PKiKP's time, chile-2010 has nothing but coda.
_CODA_S = -75.0
_LATE_S, _STEP_KM = 0.4, 3.0


def _run(job: str, archive: Path) -> api.Results:
    with harness.scratch() as out:
        harness.seisbatch("run", job, "--archive", archive, "--out", out)
        return load_results(out)


def yellowknife(archive: Path) -> Measures:
    found, event = _run("scp", archive), harness.records(archive)[0].event
    (beam,), picks = found.tables["beams"].to_dict("records"), found.picks
    (theirs,) = TauPyModel("prem").get_travel_times(event.depth_km, beam["distance_deg"], ["ScP"])
    return {
        **{
            name: beam[name]
            for name in ("accepted", "score", "slowness_s_per_deg", "slowness_error_s_per_deg")
        },
        "taup_slowness": theirs.ray_param_sec_degree,
        "decoys": found.summary["beams"]["decoys"],
        "aligned": picks["aligned_offset_s"].count(),
        "aligned_scatter_s": picks["aligned_offset_s"].std(),
        "aligned_up": (picks["aligned_polarity"] == 1).sum(),
        "first_break_scatter_s": picks["offset_s"].std(),
        "first_breaks_up": (picks["polarity"] == 1).sum(),
    }


def chile(job: str, archive: Path) -> Measures:
    found, depth_km = _run(job, archive), harness.records(archive)[0].event.depth_km
    beams, taup = found.tables["beams"], TauPyModel("prem")
    accepted = beams[beams["accepted"]]
    theirs = [taup.get_travel_times(depth_km, d, ["pP"])[0] for d in accepted["distance_deg"]]
    apart = np.abs(accepted["slowness_s_per_deg"] - [own.ray_param_sec_degree for own in theirs])
    return {
        **found.summary["beams"],
        "distances_deg": accepted["distance_deg"].tolist(),
        "slowness_from_predicted": (
            accepted["slowness_s_per_deg"] - accepted["predicted_slowness_s_per_deg"]
        ).tolist(),
        "least_slowness_from_pp": apart.min(),
        "declined": beams["declined"].value_counts().to_dict(),
        "by_score_alone": (beams["score"] >= 6).sum(),
    }


def with_pulse(record: Record, late_s: float, gain: float, *, coda: bool = True) -> Record:
    """The record's own P, `late_s` behind PcP's time, in coda that is moved there from later on."""
    (trace,), event, path = record.traces[:1], record.event, paths.path_of(record)
    p_s, pcp_s, pkikp_s = (
        traveltimes.first_s("prem", name, path.distance_deg, event.depth_km)
        for name in ("P", "PcP", "PKiKP")
    )
    samples = trace.samples[:] - trace.samples[:].mean()
    time_s = (trace.start_ns - event.time_ns) / NS + np.arange(len(samples)) / trace.rate_hz

    def later(values: np.ndarray, by_s: float) -> np.ndarray:
        size = fft.next_fast_len(len(values), real=True)
        turn = np.exp(-2j * np.pi * fft.rfftfreq(size, 1 / trace.rate_hz) * by_s)
        return fft.irfft(fft.rfft(values, size) * turn, size)[: len(values)]

    pulse = samples * ramp(time_s, p_s - 6, p_s - 4) * ramp(time_s, p_s + 7, p_s + 4)
    kept = ramp(time_s, p_s + 8, p_s + 6)
    background = kept * samples + (1 - kept) * later(samples, pcp_s - pkikp_s - _CODA_S)
    whole = background * coda + gain * later(pulse, pcp_s - p_s + late_s)
    return replace(record, traces=(replace(trace, samples=whole),))


def _planted(
    records: Sequence[Record], snr: float, late_s: Callable[[Record], float]
) -> list[Record]:
    """With pulses that peak at `snr` times the RMS coda in the prepared window."""
    job = harness.job("pcp", "decoys.count=0", "prepare.reject_glitches=false")
    coda, alone = (
        prepare_records(job, [with_pulse(r, 0, gain, coda=not gain) for r in records], "").windows
        for gain in (0, 1)
    )
    level = pd.Series(coda.samples.std(axis=1) * coda.table["peak"], coda.table["record_id"])
    gains = (snr * level / pd.Series(alone.table["peak"], alone.table["record_id"])).dropna()
    return [with_pulse(r, late_s(r), gains[r.id]) for r in records if r.id in gains]


def planted(archive: Path, share: float = 2 / 3) -> Measures:
    """Pulses at this share of the height that one record needs, in the groups of 10 or more.

    The core-mantle boundary is 3 km deeper below every other group. No other phase is named to the
    job, since the coda that was moved holds none.
    """
    job = harness.job("pcp", "prepare.other_phases=[]", "prepare.distance_deg=[0, 73]")
    every = harness.records(archive)
    groups = [[every[i] for i in rows] for rows in job.method.groups(every).values()]
    groups = [own for own in groups if len(own) >= 10]
    deeper_km = {r.id: _STEP_KM * (n % 2) for n, own in enumerate(groups) for r in own}

    def late_s(record: Record) -> float:
        ray = legs.of("prem", "PcP", [paths.path_of(record).distance_deg], [record.event.depth_km])
        return _LATE_S + deeper_km[record.id] * float(ray.reflector_s_per_km[0])

    records = _planted([r for own in groups for r in own], share * ACCEPTED_SNR, late_s)
    found = api.pick_records(job, records)
    picks = found.picks.assign(
        late_s=found.picks["record_id"].map({r.id: late_s(r) for r in records}),
        deeper_km=found.picks["record_id"].map(deeper_km),
    )
    truth = picks.groupby("beam_id")[["late_s", "deeper_km"]].mean()
    beams = found.tables["beams"].join(truth, on="beam_id")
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


if __name__ == "__main__":
    loyalty.require()
    harness.one_core()
    harness.report(
        {
            "scp-yellowknife": lambda: yellowknife(harness.ingested("yellowknife-2012")),
            "pcp-chile": lambda: chile("pcp", harness.ingested("chile-2010")),
            "pkikp-chile": lambda: chile("pkikp", harness.ingested("chile-2010")),
            "planted-two-thirds": lambda: planted(harness.ingested("chile-2010")),
            "planted-one-third": lambda: planted(harness.ingested("chile-2010"), 1 / 3),
        },
        sys.argv[1:],
    )
