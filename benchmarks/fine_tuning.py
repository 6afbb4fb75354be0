"""Print what a review and a fine-tuning on half of the Sichuan records do to the other half.

The analysts' picks stand in for the reviewer. They go through `review --apply`, and the table of
verdicts that the job then writes is what the model is trained on.
"""

from pathlib import Path

import numpy as np
import obspy
import pandas as pd

import seisbatch
from benchmarks import reporting
from tests import harness

_RECORDS = harness.DATA / "sichuan-onsets"
#: These are the keys that the manual gives for fine-tuning. They were not tuned on these records.
_KEYS = ["train.learning_rate=0.0001", "train.seeds=1"]
_SPLITS = 3


def _analysts() -> pd.Series:
    """Return the time of the analyst's P, by the name of its file."""
    times = {}
    for path in sorted(_RECORDS.glob("*.sac")):
        stats = obspy.read(path, "SAC", headonly=True)[0].stats
        times[path.name] = pd.Timestamp((stats.starttime + stats.sac.a - stats.sac.b).ns, tz="UTC")
    return pd.Series(times)


def _misses_s(out: Path, analysts: pd.Series) -> pd.Series:
    """Return each file's pick less the analyst's, which is NaN if its record is rejected."""
    picks = seisbatch.load_results(out).picks.set_index("source_file")
    return (picks["time"].reindex(analysts.index) - analysts).dt.total_seconds()


def _run(archive: Path, out: Path, *options: object) -> Path:
    harness.seisbatch("run", "onset", "--archive", archive, "--out", out, *options)
    return out


def _tuned(folder: Path, reviewed: pd.Series) -> Path:
    """Review these files in an archive of their own, fine-tune on them, and return the model."""
    harness.seisbatch(
        "ingest", *(_RECORDS / name for name in reviewed.index), "--out", folder / "a"
    )
    out = _run(folder / "a", folder / "out")
    table = pd.DataFrame({"source_file": reviewed.index, "time": reviewed.to_numpy()})
    table.to_csv(folder / "review-labels.csv", index=False)
    harness.seisbatch("review", out, "--apply", folder / "review-labels.csv")
    _run(folder / "a", out)
    options = "--labels", out / "verdicts.csv", "--model", "shipped", "--out", folder / "model"
    harness.seisbatch(
        "train", "onset", "--archive", folder / "a", *options, *harness.set_options(_KEYS)
    )
    return folder / "model"


def main() -> None:
    """Split the records at random, and let each half be tested by a model of the other."""
    analysts = _analysts()
    with harness.scratch() as folder:
        archive = folder / "archive"
        harness.seisbatch("ingest", _RECORDS, "--out", archive)
        shipped = _misses_s(_run(archive, folder / "shipped"), analysts)
        stalta = _misses_s(_run(archive, folder / "stalta", "--set", "picker=stalta"), analysts)
        rows = {"shipped model": shipped, "STA/LTA with AIC": stalta}
        for split in range(_SPLITS):
            first = np.random.default_rng(split).permutation(len(analysts)) % 2 == 0
            tuned, shifted = [], []
            for number, half in enumerate((first, ~first)):
                place = folder / f"{split}-{number}"
                model = _tuned(place, analysts[half])
                out = _run(archive, place / "tuned", "--model", model)
                tuned.append(_misses_s(out, analysts)[~half])
                shifted.append(shipped[~half] - shipped[half].median())
            rows[f"fine-tuned on the other half, split {split}"] = pd.concat(tuned)
            rows[f"shifted by the other half's median, split {split}"] = pd.concat(shifted)
    print(f"{len(analysts)} Sichuan records: within 0.1 s, within 0.05 s, median miss, median bias")
    for name, misses_s in sorted(rows.items()):
        shares = (f"{(misses_s.abs() <= limit_s).mean():7.1%}" for limit_s in (0.1, 0.05))
        print(
            f"  {name:<46}", *shares, f"{misses_s.abs().median():7.3f} s{misses_s.median():+8.3f} s"
        )


if __name__ == "__main__":
    reporting.require_real_data()
    main()
