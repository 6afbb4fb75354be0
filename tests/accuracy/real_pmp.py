"""Measure PmP on real records: where none can be, and where one is planted."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seisbatch.core.records import Event, Record
from seisbatch.core.times import NS, after
from seisbatch.dsp.spectral import ramp
from seisbatch.earth import paths
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.methods.pmp import moho
from tests import harness
from tests.accuracy import rules, spoiled
from tests.accuracy.false_picks import unseen
from tests.harness import Measures

_DISTANCES_KM = (80, 90, 100, 110)
#: With this key the job takes the marker t0 for the time of P.
_P_AT_T0 = "prepare.p_markers=[t0]"


def _relocated(record: Record, distance_km: float, depth_km: float, **fields: Any) -> Record:
    """Return a record's first trace, said to lie at this distance from an event at this depth."""
    headers = {"dist": distance_km}
    trace = replace(record.traces[0], event=Event(depth_km=depth_km), headers=headers, **fields)
    return Record(id=f"{record.id}.{distance_km:.3f}", traces=(trace,))


def noise(archives: Sequence[Path]) -> Measures:
    """Measure the picks in noise before the analysts' P, given a false P and a random distance."""
    rng = np.random.default_rng(0)
    records = [record for archive in archives for record in harness.records(archive)]
    moved = []
    for record in records:
        first_ns, p_ns = record.traces[0].start_ns, record.marks["a"]
        for mark_ns in range(after(first_ns, 4), after(p_ns, -8), 7 * NS):
            distance_km = rng.uniform(50, 200)
            depth_km = rng.uniform(1, 19)
            moved.append(_relocated(record, distance_km, depth_km, markers={"a": mark_ns}))
    job = harness.job("pmp")
    picks = harness.picked(job, moved)
    ratio = rules.envelope_ratio(prepare_records(job, moved, "").windows)[0]
    return {
        "windows": len(picks),
        "accepted": picks["accepted"].mean(),
        "by_the_network_alone": (picks["probability"] > 20 / 21).mean(),
        "envelope_ratio_above_1.5": (ratio > 1.5).mean(),
    }


def echoes(archive: Path) -> Measures:
    """Measure the picks in real coda, without and with an echo of P where PmP would be.

    The records are from 42-55 km, of events not trained on. Each is given four distances of
    80-110 km. The echo is the first second of the record's own P, twice as large.
    """
    near = [record for record in unseen(archive) if 42 <= paths.path_of(record).distance_km <= 55]
    job = harness.job("pmp", _P_AT_T0)
    near_job = harness.job("pmp", "prepare.distance_km=[40, 60]")
    table = prepare_records(near_job, near, "").windows.table
    p_ns = dict(zip(table["record_id"], table["reference_ns"], strict=True))
    plain, echoed, echo_ns = [], [], {}
    for record in near:
        if record.id not in p_ns:
            continue
        trace, depth_km = record.traces[0], record.event.depth_km
        start_s = (trace.start_ns - p_ns[record.id]) / NS
        time_s = start_s + np.arange(len(trace.samples)) / trace.rate_hz
        wavelet = trace.samples[:] * ramp(time_s, -0.3, -0.1) * ramp(time_s, 1.0, 0.7)
        for distance_km in _DISTANCES_KM:
            lag_s = float(moho.lag_s(rules.CRUST, np.array(distance_km), np.array(depth_km), 32))
            samples = trace.samples[:] + 2 * np.interp(time_s - lag_s, time_s, wavelet)
            plain.append(_relocated(record, distance_km, depth_km))
            echoed.append(_relocated(record, distance_km, depth_km, samples=samples))
            echo_ns[echoed[-1].id] = after(int(p_ns[record.id]), lag_s)
    plain_picks = harness.picked(job, plain)
    echo_picks = harness.picked(job, echoed)
    echo_times = pd.to_datetime(echo_picks["record_id"].map(echo_ns), utc=True)
    error_s = (echo_picks["time"] - echo_times).abs().dt.total_seconds()
    plain_ratio = rules.envelope_ratio(prepare_records(job, plain, "").windows)[0]
    echo_ratio = rules.envelope_ratio(prepare_records(job, echoed, "").windows)[0]
    return {
        "records": len(near),
        "accepted_without_echo": plain_picks["accepted"].sum() / len(plain),
        "echo_found": (echo_picks["accepted"] & (error_s <= 0.5)).sum() / len(echoed),
        "median_error_s": error_s.median(),
        "echo_declined": echo_picks["declined"].value_counts().to_dict(),
        "envelope_ratio_found_at_10%_false": np.mean(echo_ratio > np.quantile(plain_ratio, 0.9)),
        "envelope_ratio_found_at_5%_false": np.mean(echo_ratio > np.quantile(plain_ratio, 0.95)),
    }


def plain_coda() -> Measures:
    """Measure the picks in coda on which no threshold was chosen, given false distances.

    The sets are P of a deep Fiji earthquake, which has no PmP at all, and the records from beyond
    55 km of the southern Californian events that were not trained on.
    """
    rng = np.random.default_rng(0)
    local = [
        record
        for record in unseen(harness.ingested("socal-2022"))
        if paths.path_of(record).distance_km > 55
    ]
    fiji = [
        _relocated(record, rng.uniform(50, 200), rng.uniform(1, 19), markers={"a": p_ns})
        for record in harness.records(harness.ingested("fiji-2011-p"))
        if (p_ns := record.marks.get("t1"))
    ]
    sets = {"fiji": fiji, "socal": spoiled.nearer_or_farther(local, rng, rules.CRUST)}
    by_threshold = harness.job("pmp", "gather.accept_by=threshold")
    measures = {}
    for name, records in sets.items():
        picks = harness.picked(harness.job("pmp"), records)
        ratio = rules.envelope_ratio(prepare_records(by_threshold, records, "").windows)[0]
        measures[name] = {
            "windows": len(picks),
            "accepted": picks["accepted"].mean(),
            "by_the_threshold": harness.picked(by_threshold, records)["accepted"].mean(),
            "envelope_ratio_above_1.5": (ratio > 1.5).mean(),
        }
    return measures
