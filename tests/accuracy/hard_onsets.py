"""Measure the shipped models on great earthquakes, and on plain pulses without a coda."""

from dataclasses import replace

import numpy as np
import obspy
import pandas as pd
from scipy import signal

import seisbatch
from seisbatch.core.records import Record
from seisbatch.core.times import NS
from seisbatch.earth import paths
from tests import harness
from tests.accuracy import spoiled
from tests.harness import Measures

_AS_P = ("prepare.phase=P", "prepare.response=none", "prepare.distance_deg=[0, 180]")


def palu(part: str = "all") -> Measures:
    """Compare both pickers with the authors' P of an M7.5. A rejected record counts as missed.

    `part` is "design" for every other record, "aside" for the rest, or "all".
    """
    records = sorted(spoiled.real_records("palu-2018"), key=lambda one: one.traces[0].source_file)
    records = records[{"design": np.s_[::2], "aside": np.s_[1::2], "all": np.s_[:]}[part]]
    authors_ns = {record.id: record.marks["a"] for record in records}
    measures: Measures = {"records": len(records)}
    for picker in ("network", "stalta"):
        picks = harness.picked(harness.job("pcp", *_AS_P, f"picker={picker}"), records)
        picked_ns = pd.to_datetime(picks["time"]).dt.as_unit("ns").astype(np.int64)
        error_s = (picked_ns - picks["record_id"].map(authors_ns)).abs() / NS
        measures[picker] = {
            "within_500_ms": (error_s <= 0.5).sum() / len(records),
            "within_two_errors": (error_s <= 2 * picks["error_s"]).sum() / len(records),
            "accepted": picks["accepted"].sum() / len(records),
            "median_error_s": error_s.median(),
            "median_stated_error_s": picks["error_s"].median(),
        }
    return measures


def plain_pulses(count: int = 120, snr: float = 50) -> Measures:
    """Measure `onset` on damped sines of 2 to 10 Hz in white noise, which have no coda and no S."""
    rng = np.random.default_rng(0)
    onsets_s = rng.uniform(-5, 5, count)
    stream = obspy.Stream()
    for number, onset_s in enumerate(onsets_s):
        lag_s = (np.arange(6000) / 100 - 30 - onset_s).clip(0)
        pulse = np.sin(2 * np.pi * rng.uniform(2, 10) * lag_s) * np.exp(
            -lag_s / rng.uniform(0.15, 2)
        )
        samples = snr * pulse / np.abs(pulse).max() + rng.normal(size=len(pulse))
        header = {"station": f"{number:03d}", "channel": "HHZ", "sampling_rate": 100}
        stream += obspy.Trace(samples, header | {"sac": {"b": 0.0, "t0": 30.0}})
    picks = seisbatch.pick(stream, "onset").picks.sort_values("record_id")
    return {
        "least_probability": picks["probability"].min(),
        "above_0.9": (picks["probability"] > 0.9).mean(),
        "within_100_ms": (np.abs(picks["offset_s"] - onsets_s) <= 0.1).mean(),
    }


def _as_great_event(record: Record, rng: np.random.Generator) -> Record:
    """Return a record of an M9 that is made of 60 copies of its event, over 200 s."""
    lags_s, sizes = rng.triangular(0, 70, 200, 60), rng.lognormal(0, 0.7, 60)
    traces = []
    for trace in record.traces:
        source = np.bincount((lags_s * trace.rate_hz).astype(int), sizes)
        samples = signal.fftconvolve(trace.samples - trace.samples.mean(), source)
        event = replace(trace.event, magnitude=9.0)
        traces.append(replace(trace, samples=samples[: len(trace.samples)], event=event))
    return replace(record, traces=tuple(traces))


def great_surface_waves() -> Measures:
    """Count the clear trains of a real M6.6 that are still accepted once it is made an M9."""
    job = harness.job("surface-qc", "decoys.count=0")
    records = spoiled.real_records("loyalty-2017")
    records = [record for record in records if 10 < paths.path_of(record).distance_deg < 80]
    before = harness.picked(job, records)
    clear = before.loc[before["probability"] > 0.9, ["record_id", "phase", "component"]]
    great = [_as_great_event(record, np.random.default_rng(0)) for record in records]
    after = clear.merge(harness.picked(job, great), how="left")
    return {"clear_trains": len(clear), "accepted": (after["probability"] >= 0.5).sum()}
