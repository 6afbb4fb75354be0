"""Measure the shipped models on real records."""

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import obspy
import pandas as pd
from sklearn.metrics import roc_auc_score

import seisbatch
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.methods.onset import stalta
from seisbatch.methods.onset.settings import Scan
from seisbatch.methods.protocol import Windows
from tests import harness
from tests.accuracy import loyalty, rules
from tests.harness import DATA, Measures


def _pick_files(
    paths: Sequence[Path], job: str, change: Callable[[Any], Any] | None = None, **keys: Any
) -> pd.DataFrame:
    """Return the picks of SAC files, with each file's name in the column `file`.

    `change` takes an ObsPy trace, and returns the samples to pick in place of its own.
    """
    stream = obspy.Stream([obspy.read(path, "SAC")[0] for path in paths])
    for number, trace in enumerate(stream):
        trace.stats.station = str(number)
        if change:
            trace.data = change(trace)
    picks = seisbatch.pick(stream, job, settings=keys).picks
    numbers = [int(record_id.split(".")[2]) for record_id in picks["record_id"]]
    return picks.assign(file=[paths[number].name for number in numbers])


def graded_stacks() -> pd.DataFrame:
    """Return a row for each real SS stack that Waszek and co-workers judged by hand."""
    return pd.read_csv(DATA / "ss-stacks" / "reference.csv").dropna(subset="hand_grade")


def noise_control(trace: Any, rng: np.random.Generator) -> np.ndarray:
    """Return a stack's samples with noise in place of all before -70 s.

    The noise has random phases, and the spectrum and RMS of the stack at -364 to -264 s.
    """
    time_s = trace.times() + trace.stats.sac.b - trace.stats.sac.t0
    quiet = trace.data[np.searchsorted(time_s, -364.01) :][: round(100 * trace.stats.sampling_rate)]
    count = len(time_s)
    amplitude = np.abs(np.fft.rfft((quiet - quiet.mean()) * np.hanning(len(quiet)), count))
    noise = np.fft.irfft(amplitude * np.exp(2j * np.pi * rng.random(len(amplitude))), count)
    noise *= np.sqrt(np.mean(quiet**2)) / noise.std()
    fade = np.clip((time_s + 75) / 10, 0, 1)
    return (fade * trace.data + (1 - fade) * noise).astype(np.float32)


def stacks(picker: str = "dense", *, kept_only: bool = False, accept_by: str = "auto") -> Measures:
    """Measure a picker on the graded stacks: as they are, negated, and as noise controls.

    With `kept_only`, only the stacks with hand picks are used, which leaves out the AUC and the
    controls.
    """
    graded = graded_stacks().set_index("file")
    if kept_only:
        graded = graded[graded["hand_grade"] != "rejected"]
    paths = [DATA / "ss-stacks" / "records" / name for name in graded.index]
    rng = np.random.default_rng(0)
    keys: dict[str, Any] = {"picker": picker, "gather.accept_by": accept_by}
    upright = _pick_files(paths, "ss-stacks", **keys)
    negated = _pick_files(paths, "ss-stacks", lambda trace: -trace.data, **keys)
    controls = upright[:0]
    if not kept_only:
        controls = _pick_files(paths, "ss-stacks", partial(noise_control, rng=rng), **keys)
    measures = {}
    for phase in ("S410S", "S660S"):
        picks, flipped, noise = (
            table[table["phase"] == phase].set_index("file").reindex(graded.index)
            for table in (upright, negated, controls)
        )
        hand_s = graded[f"hand_{phase[1:4]}_s"].dropna()
        error_s = (picks["offset_s"] - hand_s).abs()[hand_s.index]
        accepted = picks["accepted"].eq(True)
        score = picks["probability"].fillna(picks["quality"]).fillna(0)
        same_time = (flipped["offset_s"] - picks["offset_s"]).abs() < 0.01
        same = (flipped["polarity"] == -1) & same_time
        measures[phase] = {
            "hand_picks": len(hand_s),
            "accepted_within_1_s": ((error_s <= 1) & accepted[hand_s.index]).mean(),
            "median_error_s": error_s.median(),
            "same_when_negated": same[picks["offset_s"].notna()].mean(),
        }
        if not kept_only:
            rejected = graded["hand_grade"] == "rejected"
            measures[phase]["auc"] = roc_auc_score(~rejected, score)
            measures[phase]["noise_accepted"] = noise["accepted"].eq(True).mean()
            measures[phase]["rejected_accepted"] = accepted[rejected].mean()
    return measures


def stack_baselines() -> Measures:
    """Measure a simple rule, and the authors' network, on the graded stacks.

    The rule picks the largest sample in a precursor's range, and scores its height over the noise.
    """
    graded = graded_stacks()
    traces = [obspy.read(DATA / "ss-stacks" / "records" / name)[0] for name in graded["file"]]
    time_s = traces[0].times() + traces[0].stats.sac.b - traces[0].stats.sac.t0
    kept = graded["hand_grade"] != "rejected"
    rng = np.random.default_rng(0)
    samples = np.array([trace.data for trace in traces])
    controls = np.array([noise_control(trace, rng) for trace in traces])

    def peak_over_noise(rows: np.ndarray, inside: np.ndarray) -> np.ndarray:
        return rows[:, inside].max(axis=1) / np.sqrt(np.square(rows[:, time_s < -264]).mean(axis=1))

    measures = {}
    for depth, (first_s, last_s) in (("410", (-185, -135)), ("660", (-250, -200))):
        inside = (time_s >= first_s) & (time_s <= last_s)
        ratio = peak_over_noise(samples, inside)
        error_s = time_s[inside][samples[:, inside].argmax(axis=1)] - graded[f"hand_{depth}_s"]
        # This limit passes about as few controls as the dense picker accepts.
        passes = ratio > np.quantile(peak_over_noise(controls, inside), 0.988)
        authors_error_s = (graded[f"cnn_{depth}_s"] - graded[f"hand_{depth}_s"]).abs()
        authors_found = (authors_error_s <= 1) & (graded[f"cnn_{depth}_quality"] >= 0.6)
        measures[f"S{depth}S"] = {
            "largest_sample_within_1_s": (error_s.dropna().abs() <= 1).mean(),
            "median_error_s": error_s.abs().median(),
            "peak_over_noise_auc": roc_auc_score(kept, ratio),
            "accepted_within_1_s": (passes & (error_s.abs() <= 1))[error_s.notna()].mean(),
            "rejected_accepted": passes[~kept].mean(),
            "authors_accepted_within_1_s": authors_found[error_s.notna()].mean(),
            "authors_median_error_s": authors_error_s.median(),
            "authors_auc": roc_auc_score(kept, graded[f"cnn_{depth}_quality"].fillna(0)),
        }
    return measures


def moved_ss(archive: Path) -> Measures:
    """Return the share of windows with an accepted SS, as they are and moved 120 to 200 s off."""
    windows = loyalty.prepared(harness.job("ss"), archive)[0]
    centres_ns = dict(zip(windows.table["record_id"], windows.table["reference_ns"], strict=True))
    job = harness.job("ss", "prepare.marker=t0", "decoys.count=0")
    records = [record for record in harness.records(archive) if record.id in centres_ns]
    shares = {}
    for shift_s in (0, -200, -160, -120, 120, 160, 200):
        moved = [
            replace(record, labels={"t0": int(centres_ns[record.id]) + shift_s * 10**9})
            for record in records
        ]
        picks = harness.picked(job, moved)
        shares[f"{shift_s} s"] = picks.loc[picks["phase"] == "SS", "accepted"].mean()
    return shares


def trends() -> Measures:
    """Return the trends that the job fits to the authors' table of picks."""
    with harness.scratch() as out:
        picks = DATA / "ss-individual" / "picks.csv"
        harness.seisbatch("gather", "ss", "--picks", picks, "--out", out)
        return seisbatch.load_results(out).summary["trends"]


def corrections() -> Measures:
    """Compare the corrections for crust and mantle with those in the authors' table of picks."""
    models = DATA / "earth-models"
    published = pd.read_csv(DATA / "ss-individual" / "records.csv")
    job = harness.job(
        "ss",
        f"corrections.crust={json.dumps(str(models))}",
        f"corrections.mantle={json.dumps(str(models / 'S40RTS.sph'))}",
    )
    _, picks = job.method.judge(*job.method.read_picks(DATA / "ss-individual" / "picks.csv"))
    measures = {}
    for name in ("s410s", "s660s"):
        both = picks[picks["phase"] == name.upper()].merge(published, on="record_id")
        computed_s = both["correction_s"]
        published_s = both[f"{name}_corrected_s"] - both[f"{name}_uncorrected_s"]
        measures[name.upper()] = {
            "correlation": computed_s.corr(published_s),
            "mean_s": computed_s[published_s.notna()].mean(),
            "their_mean_s": published_s.mean(),
        }
    return measures


def onsets(name: str = "ncedc-onsets") -> Measures:
    """Compare both onset pickers with the analysts' picks. A rejected record counts as missed."""
    paths = sorted((DATA / name).glob("*.sac"))
    headers = {path.name: obspy.read(path, "SAC", headonly=True)[0].stats.sac for path in paths}
    measures = {}
    for picker in ("network", "stalta"):
        picks = _pick_files(paths, "onset", picker=picker)
        analysts_s = [headers[file].a - headers[file].t0 for file in picks["file"]]
        error_s = (picks["offset_s"] - analysts_s).abs()
        measures[picker] = {
            "within_100_ms": (error_s <= 0.1).sum() / len(paths),
            "accepted": picks["accepted"].sum() / len(paths),
            "accepted_and_within": ((error_s <= 0.1) & picks["accepted"]).sum() / len(paths),
            "median_error_s": error_s.median(),
        }
        if picker == "network":
            measures[picker]["median_stated_error_s"] = picks["error_s"].median()
            covered = error_s <= 2 * picks["error_s"]
            measures[picker]["within_two_errors"] = covered[picks["accepted"]].mean()
    return measures


def _noise_before_p(archive: Path) -> Windows:
    """Return windows 30 s apart, from a minute into each record until P can first arrive."""
    job = harness.job(
        "pcp",
        "prepare.marker=t0",
        "prepare.distance_deg=[0, 180]",
        "prepare.other_phases=[]",
        "decoys.count=0",
    )
    moved = []
    for record in harness.records(archive):
        start_ns = max(trace.start_ns for trace in record.traces) + 60 * 10**9
        for centre_ns in range(start_ns, record.event.time_ns + 110 * 10**9, 30 * 10**9):
            moved.append(replace(record, labels={"t0": centre_ns}))
    return prepare_records(job, moved, "").windows


def _real_p_pulses() -> np.ndarray:
    """Return the prepared P waves of a deep event, as (pulses, samples)."""
    job = harness.job(
        "pcp",
        "prepare.marker=t0",
        "prepare.response=none",
        "prepare.distance_deg=[0, 180]",
        "prepare.other_phases=[]",
    )
    with harness.scratch() as archive:
        harness.seisbatch("ingest", DATA / "fiji-2011-p", "--out", archive)
        return loyalty.prepared(job, archive)[0].samples


def core_phases(archive: Path) -> Measures:
    """Measure the PcP picker and STA/LTA on real noise, alone and with real P pulses added.

    The pulses peak at ten times the RMS of the noise.
    """
    noise = _noise_before_p(archive)
    job = harness.job("pcp")
    detect = job.method.detector(job.model, harness.one_core())
    noise_probability = detect(noise).picks["probability"]
    pulses = _real_p_pulses()
    # The true onset is where STA/LTA and AIC put it before any noise is added.
    onset_s = stalta.pick(pulses, Scan()).refined_s
    added = noise.samples[np.random.default_rng(0).permutation(len(noise))[: len(pulses)]]
    mixed = pulses + 0.1 * added / added.std(axis=1, keepdims=True)
    picks = detect(Windows({}, mixed)).picks
    accepted = picks["probability"] >= 0.5
    error_s = np.abs(picks["time_s"] - onset_s)
    simple = stalta.pick(mixed, Scan())
    return {
        "stalta_noise_accepted": np.mean(stalta.pick(noise.samples, Scan()).ratio >= 8),
        "stalta_pulses_accepted_within_1_s": np.mean(
            (simple.ratio >= 8) & (np.abs(simple.refined_s - onset_s) <= 1)
        ),
        "noise_windows": len(noise),
        "noise_accepted": np.mean(noise_probability >= 0.5),
        "pulses": len(pulses),
        "pulses_accepted": accepted.mean(),
        "pulses_accepted_within_1_s": (accepted & (error_s <= 1)).mean(),
        "median_error_s": np.median(error_s),
    }


def surface_waves() -> Measures:
    """Count the records on which the job, and a simple rule, agree with the published model."""
    folder = DATA / "surface-waves"
    published = pd.read_csv(folder / "reference.csv", index_col="file").iloc[:, 0]
    picks = _pick_files([folder / "records" / name for name in published.index], "surface-qc")
    with harness.scratch() as archive:
        harness.seisbatch("ingest", folder, "--out", archive)
        windows = loyalty.prepared(harness.job("surface-qc"), archive)[0]
    ratios = np.nanmax(rules.train_over_noise(windows), axis=1)
    simple = pd.Series(ratios, windows.table["source_file"])[published.index]
    probability = picks.set_index("file")["probability"][published.index]
    return {
        "agree": int(((probability >= 0.5) == (published >= 0.5)).sum()),
        "peak_over_noise_agrees": int(((simple >= 5) == (published >= 0.5)).sum()),
        "ours": list(probability),
        "theirs": list(published),
    }
