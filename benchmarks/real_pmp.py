"""PmP on real records: where there can be none, where one is planted, and where there may be."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import harness, loyalty, rules
from benchmarks.false_picks import Measures, unseen
from seisbatch import api
from seisbatch.core.records import Event, Record
from seisbatch.core.times import NS, after
from seisbatch.dsp.spectral import ramp
from seisbatch.earth import crust, paths
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.methods.pmp import moho

_DISTANCES_KM = (80, 90, 100, 110)
_ROUGH = "prepare.p_markers=[t0]"


def _given(record: Record, distance_km: float, depth_km: float, **fields: object) -> Record:
    """The same samples, said to lie at this distance."""
    headers = {"dist": distance_km}
    own = replace(record.traces[0], event=Event(depth_km=depth_km), headers=headers, **fields)  # type: ignore[arg-type]
    return Record(id=f"{record.id}.{distance_km:.3f}", traces=(own,))


def noise(archives: Sequence[Path]) -> Measures:
    """Noise before the analysts' P, with a P marked in it and a distance drawn at random."""
    rng, moved = np.random.default_rng(0), []
    for record in (record for archive in archives for record in harness.records(archive)):
        first_ns, p_ns = record.traces[0].start_ns, record.marks["a"]
        for mark_ns in range(after(first_ns, 4), after(p_ns, -8), 7 * NS):
            place = rng.uniform(50, 200), rng.uniform(1, 19)
            moved.append(_given(record, *place, markers={"a": mark_ns}))
    picks = harness.picked(job := harness.job("pmp"), moved)
    ratio = rules.envelope_ratio(prepare_records(job, moved, "").windows)[0]
    return {
        "windows": len(picks),
        "accepted": picks["accepted"].mean(),
        "by_the_network_alone": (picks["probability"] > 20 / 21).mean(),
        "envelope_ratio_above_1.5": (ratio > 1.5).mean(),
    }


def echoes(archive: Path) -> Measures:
    """Records from 42-55 km, of events not trained on, each given four distances of 80-110 km.

    The echo is the first second of the record's own P, twice as large, at the model's time.
    """
    near = [r for r in unseen(archive) if 42 <= paths.path_of(r).distance_km <= 55]
    job = harness.job("pmp", _ROUGH)
    table = prepare_records(
        harness.job("pmp", "prepare.distance_km=[40, 60]"), near, ""
    ).windows.table
    p_ns = dict(zip(table["record_id"], table["reference_ns"], strict=True))
    plain, echoed, times_ns = [], [], {}
    for record in (record for record in near if record.id in p_ns):
        trace, depth_km = record.traces[0], record.event.depth_km
        time_s = (trace.start_ns - p_ns[record.id]) / NS + np.arange(
            len(trace.samples)
        ) / trace.rate_hz
        wavelet = trace.samples[:] * ramp(time_s, -0.3, -0.1) * ramp(time_s, 1.0, 0.7)
        for distance_km in _DISTANCES_KM:
            lag_s = float(moho.lag_s(rules.CRUST, np.array(distance_km), np.array(depth_km), 32))
            samples = trace.samples[:] + 2 * np.interp(time_s - lag_s, time_s, wavelet)
            plain.append(_given(record, distance_km, depth_km))
            echoed.append(_given(record, distance_km, depth_km, samples=samples))
            times_ns[echoed[-1].id] = after(int(p_ns[record.id]), lag_s)
    without, found = harness.picked(job, plain), harness.picked(job, echoed)
    error_s = (found["time"] - pd.to_datetime(found["record_id"].map(times_ns), utc=True)).abs()
    on_time = error_s.dt.total_seconds() <= 0.5
    null, ratio = (
        rules.envelope_ratio(prepare_records(job, own, "").windows)[0] for own in (plain, echoed)
    )
    return {
        "records": len(near),
        "accepted_without_echo": without["accepted"].sum() / len(plain),
        "echo_found": (found["accepted"] & on_time).sum() / len(echoed),
        "median_error_s": error_s.dt.total_seconds().median(),
        "echo_declined": found["declined"].value_counts().to_dict(),
        "envelope_ratio_found_at_10%_false": np.mean(ratio > np.quantile(null, 0.9)),
        "envelope_ratio_found_at_5%_false": np.mean(ratio > np.quantile(null, 0.95)),
    }


def survey(archive: Path) -> Measures:
    """What the job finds on the events not trained on, and the Moho beside CRUST1.0's."""
    found = api.pick_records(harness.job("pmp"), unseen(archive))
    accepted = found.picks[found.picks["accepted"]].dropna(subset="moho_km")
    model = crust.read_crust(harness.DATA / "earth-models").moho_km
    measures: Measures = {"searched": len(found.picks), "decoys": found.summary["decoys"]["PmP"]}
    measures["declined"] = found.picks["declined"].value_counts().to_dict()
    for name, own in (("all", accepted), ("one_depth", accepted[~accepted["moho_ambiguous"]])):
        theirs = crust.sample(model, *own[["bounce_latitude", "bounce_longitude"]].to_numpy().T)
        measures[name] = {
            "picks": len(own),
            "median_km": own["moho_km"].median(),
            "crust1_median_km": np.median(theirs),
            "median_difference_km": np.median(np.abs(own["moho_km"] - theirs)),
            "that_of_32_km_everywhere": np.median(np.abs(32 - theirs)),
            "correlation": np.corrcoef(own["moho_km"], theirs)[0, 1],
        }
    return measures


if __name__ == "__main__":
    loyalty.require()
    harness.one_core()
    onsets = ("ncedc-onsets", "sichuan-onsets")
    harness.report(
        {
            "pmp-noise": lambda: noise([harness.ingested(name) for name in onsets]),
            "pmp-echoes": lambda: echoes(harness.ingested("socal-2022")),
            "pmp-survey": lambda: survey(harness.ingested("socal-2022")),
        },
        sys.argv[1:],
    )
