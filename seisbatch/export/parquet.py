"""All of a job's tables as Parquet, with times, flags and text in their own types."""

from pathlib import Path

from seisbatch.engine.gathering.csv_files import method_of, read_table
from seisbatch.export.finished import FinishedJob
from seisbatch.storage.files import atomic


def write(job: FinishedJob, out: Path) -> str:
    """Write a Parquet file for each table into the folder `out`. Return a line for the user."""
    others = [name for name in job.summary["files"] if name.endswith(".csv")]
    names = [Path(name).stem for name in ("records.csv", "picks.csv", *others)]
    for name in names:
        with atomic(out / f"{name}.parquet") as stream:
            table = read_table(job.folder / f"{name}.csv", method_of(job.summary))
            table.to_parquet(stream, index=False)
    return f"Wrote {', '.join(names)} to {out}"
