"""The shipped models on real records. The tests hold these same measures to their targets."""

import json
import sys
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
from benchmarks import harness, loyalty, rules
from benchmarks.harness import DATA
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.methods.onset import stalta
from seisbatch.methods.onset.settings import Scan
from seisbatch.methods.protocol import Windows

Measures = dict[str, Any]


def _pick_files(
    paths: Sequence[Path], job: str, change: Callable[[Any], Any] | None = None, **keys: Any
) -> pd.DataFrame:
    """The picks of SAC files, with each file's name in `file`."""
    stream = obspy.Stream([obspy.read(path, "SAC")[0] for path in paths])
    for number, trace in enumerate(stream):
        trace.stats.station = str(number)
        if change:
            trace.data = change(trace)
    picks = seisbatch.pick(stream, job, settings=keys).picks
    return picks.assign(file=[paths[int(name.split(".")[2])].name for name in picks["record_id"]])


def noise_control(trace: Any, rng: np.random.Generator) -> np.ndarray:
    """Before -70 s: random phases under the spectrum and RMS of the stack at -364 to -264 s."""
    time_s = trace.times() + trace.stats.sac.b - trace.stats.sac.t0
    quiet = trace.data[np.searchsorted(time_s, -364.01) :][: round(100 * trace.stats.sampling_rate)]
    count = len(time_s)
    amplitude = np.abs(np.fft.rfft((quiet - quiet.mean()) * np.hanning(len(quiet)), count))
    noise = np.fft.irfft(amplitude * np.exp(2j * np.pi * rng.random(len(amplitude))), count)
    noise *= np.sqrt(np.mean(quiet**2)) / noise.std()
    fade = np.clip((time_s + 75) / 10, 0, 1)
    return (fade * trace.data + (1 - fade) * noise).astype(np.float32)


def stacks(picker: str = "dense", *, kept_only: bool = False, accept_by: str = "auto") -> Measures:
    """The stacks that were judged by hand: as they are, negated, and as noise controls.

    With `kept_only` just the hand-picked ones are timed, which leaves out AUC and the controls.
    """
    judged = (
        pd.read_csv(DATA / "ss-stacks" / "reference.csv")
        .dropna(subset="hand_grade")
        .set_index("file")
    )
    judged = judged[judged["hand_grade"] != "rejected"] if kept_only else judged
    paths, rng = (
        [DATA / "ss-stacks" / "records" / name for name in judged.index],
        np.random.default_rng(0),
    )
    keys: dict[str, Any] = {"picker": picker, "gather.accept_by": accept_by}
    upright = _pick_files(paths, "ss-stacks", **keys)
    negated = _pick_files(paths, "ss-stacks", lambda trace: -trace.data, **keys)
    controls = upright[:0]
    if not kept_only:
        controls = _pick_files(paths, "ss-stacks", partial(noise_control, rng=rng), **keys)
    found = {}
    for phase in ("S410S", "S660S"):
        own, flipped, noise = (
            table[table["phase"] == phase].set_index("file").reindex(judged.index)
            for table in (upright, negated, controls)
        )
        hand_s = judged[f"hand_{phase[1:4]}_s"].dropna()
        error_s = (own["offset_s"] - hand_s).abs()[hand_s.index]
        score = own["probability"].fillna(own["quality"]).fillna(0)
        same = (flipped["polarity"] == -1) & ((flipped["offset_s"] - own["offset_s"]).abs() < 0.01)
        found[phase] = {
            "hand_picks": len(hand_s),
            "accepted_within_1_s": ((error_s <= 1) & own["accepted"].eq(True)[hand_s.index]).mean(),
            "median_error_s": error_s.median(),
            "same_when_negated": same[own["offset_s"].notna()].mean(),
        }
        if not kept_only:
            found[phase]["auc"] = roc_auc_score(judged["hand_grade"] != "rejected", score)
            found[phase]["noise_accepted"] = noise["accepted"].eq(True).mean()
            rejected = judged["hand_grade"] == "rejected"
            found[phase]["rejected_accepted"] = own["accepted"].eq(True)[rejected].mean()
    return found


def stack_baselines() -> Measures:
    """The largest sample in each window and its height over the noise; and the authors' network."""
    judged = pd.read_csv(DATA / "ss-stacks" / "reference.csv").dropna(subset="hand_grade")
    traces = [obspy.read(DATA / "ss-stacks" / "records" / name)[0] for name in judged["file"]]
    time_s = traces[0].times() + traces[0].stats.sac.b - traces[0].stats.sac.t0
    kept, rng, found = judged["hand_grade"] != "rejected", np.random.default_rng(0), {}
    samples = np.array([trace.data for trace in traces])
    controls = np.array([noise_control(trace, rng) for trace in traces])
    for depth, (first_s, last_s) in (("410", (-185, -135)), ("660", (-250, -200))):
        inside = (time_s >= first_s) & (time_s <= last_s)
        ratio, null = (
            own[:, inside].max(axis=1) / np.sqrt(np.square(own[:, time_s < -264]).mean(axis=1))
            for own in (samples, controls)
        )
        error_s = time_s[inside][samples[:, inside].argmax(axis=1)] - judged[f"hand_{depth}_s"]
        passes = ratio > np.quantile(null, 0.988)  # about as few controls as dense accepts
        found[f"S{depth}S"] = {
            "largest_sample_within_1_s": (error_s.dropna().abs() <= 1).mean(),
            "median_error_s": error_s.abs().median(),
            "peak_over_noise_auc": roc_auc_score(kept, ratio),
            "accepted_within_1_s": (passes & (error_s.abs() <= 1))[error_s.notna()].mean(),
            "rejected_accepted": passes[~kept].mean(),
            "authors_auc": roc_auc_score(kept, judged[f"cnn_{depth}_quality"].fillna(0)),
        }
    return found


def moved_ss(archive: Path) -> Measures:
    """How often SS is accepted in windows that are moved 120 to 200 s off it."""
    windows = loyalty.prepared(harness.job("ss"), archive)[0]
    centres_ns = dict(zip(windows.table["record_id"], windows.table["reference_ns"], strict=True))
    job, found = harness.job("ss", "prepare.marker=t0", "decoys.count=0"), {}
    records = [record for record in harness.records(archive) if record.id in centres_ns]
    for shift_s in (0, -200, -160, -120, 120, 160, 200):
        moved = [
            replace(r, labels={"t0": int(centres_ns[r.id]) + shift_s * 10**9}) for r in records
        ]
        picks = harness.picked(job, moved)
        found[f"{shift_s} s"] = picks.loc[picks["phase"] == "SS", "accepted"].mean()
    return found


def corrections() -> Measures:
    """Against the authors' corrected less uncorrected times."""
    models, theirs = DATA / "earth-models", pd.read_csv(DATA / "ss-individual" / "records.csv")
    keys = {"crust": models, "mantle": models / "S40RTS.sph"}
    job = harness.job(
        "ss", *(f"corrections.{k}={json.dumps(str(path))}" for k, path in keys.items())
    )
    _, picks = job.method.judge(*job.method.read_picks(DATA / "ss-individual" / "picks.csv"))
    found = {}
    for name in ("s410s", "s660s"):
        both = picks[picks["phase"] == name.upper()].merge(theirs, on="record_id")
        own, other = (
            both["correction_s"],
            both[f"{name}_corrected_s"] - both[f"{name}_uncorrected_s"],
        )
        found[name.upper()] = {
            "correlation": own.corr(other),
            "mean_s": own[other.notna()].mean(),
            "their_mean_s": other.mean(),
        }
    return found


def onsets(name: str = "ncedc-onsets") -> Measures:
    """Against the analysts' picks. A record that is rejected counts as missed."""
    paths = sorted((DATA / name).glob("*.sac"))
    headers = {path.name: obspy.read(path, "SAC", headonly=True)[0].stats.sac for path in paths}
    found = {}
    for picker in ("network", "stalta"):
        picks = _pick_files(paths, "onset", picker=picker)
        error_s = (picks["offset_s"] - [headers[n].a - headers[n].t0 for n in picks["file"]]).abs()
        found[picker] = {
            "within_100_ms": (error_s <= 0.1).sum() / len(paths),
            "accepted": picks["accepted"].sum() / len(paths),
            "accepted_and_within": ((error_s <= 0.1) & picks["accepted"]).sum() / len(paths),
            "median_error_s": error_s.median(),
        }
        if picker == "network":
            found[picker]["median_stated_error_s"] = picks["error_s"].median()
            covered = error_s <= 2 * picks["error_s"]
            found[picker]["within_two_errors"] = covered[picks["accepted"]].mean()
    return found


def _noise_before_p(archive: Path) -> Windows:
    """Windows 30 s apart, from a minute after each record's start until P can first arrive."""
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


def core_phases(archive: Path) -> Measures:
    """Real noise alone, and with real P pulses of a deep event added at ten times its RMS."""
    noise, job = _noise_before_p(archive), harness.job("pcp")
    detect = job.method.detector(job.model, harness.one_core())
    alone = detect(noise).picks["probability"]
    keys = ("prepare.marker=t0", "prepare.response=none", "prepare.distance_deg=[0, 180]")
    with harness.scratch() as folder:
        harness.seisbatch("ingest", DATA / "fiji-2011-p", "--out", folder)
        pulses = loyalty.prepared(harness.job("pcp", *keys, "prepare.other_phases=[]"), folder)[
            0
        ].samples
    # The onset of each pulse by STA/LTA and AIC, before any noise is added.
    onset_s = stalta.pick(pulses, Scan()).refined_s
    added = noise.samples[np.random.default_rng(0).permutation(len(noise))[: len(pulses)]]
    mixed = pulses + 0.1 * added / added.std(axis=1, keepdims=True)
    found = detect(Windows({}, mixed)).picks
    accepted, error_s = found["probability"] >= 0.5, np.abs(found["time_s"] - onset_s)
    simple = stalta.pick(mixed, Scan())
    return {
        "stalta_noise_accepted": np.mean(stalta.pick(noise.samples, Scan()).ratio >= 8),
        "stalta_pulses_accepted_within_1_s": np.mean(
            (simple.ratio >= 8) & (np.abs(simple.refined_s - onset_s) <= 1)
        ),
        "noise_windows": len(noise),
        "noise_accepted": np.mean(alone >= 0.5),
        "pulses": len(pulses),
        "pulses_accepted": accepted.mean(),
        "pulses_accepted_within_1_s": (accepted & (error_s <= 1)).mean(),
        "median_error_s": np.median(error_s),
    }


def surface_waves() -> Measures:
    theirs = pd.read_csv(DATA / "surface-waves" / "reference.csv", index_col="file").iloc[:, 0]
    picks = _pick_files(
        [DATA / "surface-waves" / "records" / n for n in theirs.index], "surface-qc"
    )
    with harness.scratch() as archive:
        harness.seisbatch("ingest", DATA / "surface-waves", "--out", archive)
        windows = loyalty.prepared(harness.job("surface-qc"), archive)[0]
    ratios = np.nanmax(rules.train_over_noise(windows), axis=1)
    simple = pd.Series(ratios, windows.table["source_file"])[theirs.index]
    ours = picks.set_index("file")["probability"][theirs.index]
    return {
        "agree": int(((ours >= 0.5) == (theirs >= 0.5)).sum()),
        "peak_over_noise_agrees": int(((simple >= 5) == (theirs >= 0.5)).sum()),
        "ours": list(ours),
        "theirs": list(theirs),
    }


def main(names: list[str]) -> None:
    harness.report(
        {
            "stacks-dense": stacks,
            **{
                f"stacks-{name}": partial(stacks, name, accept_by="threshold")
                for name in ("rossnet", "xcorr")
            },
            "stack-baselines": stack_baselines,
            "moved-ss": lambda: moved_ss(harness.ingested("loyalty-2017")),
            "corrections": corrections,
            "ncedc-onsets": onsets,
            "sichuan-onsets": partial(onsets, "sichuan-onsets"),
            "core-phases": lambda: core_phases(harness.ingested("loyalty-2017")),
            "surface-waves": surface_waves,
        },
        names,
    )


if __name__ == "__main__":
    loyalty.require()
    main(sys.argv[1:])
