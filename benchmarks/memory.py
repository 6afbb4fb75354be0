"""Measure how the memory of an SS gather's first rank grows with the number of records.

`python -m benchmarks.memory [COPIES]...`. A small simulated archive is scanned once. Larger ones
are copies of it under other event names, and their scans are copies of its scan. They are kept in
build/memory for the next time.
"""

import shutil
import sys
from pathlib import Path

from benchmarks.scale import private_memory
from seisbatch.archive import read
from seisbatch.core.columns import Tables
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.plan import make_plan, result_key
from seisbatch.engine.workspace import work
from seisbatch.engine.workspace.cache import ResultCache
from tests import harness

SCANNED_RECORDS = 3000
_KEPT = harness.BUILD / "memory"
#: Repeated noise would pass for thousands of reflectors, whose controls are slow.
_NO_NEW_REFLECTORS = "reflectors.min_events=1000"
_NAME_COLUMNS = ("record_id", "event_id", "source_file", "source_files")


def scanned(copies: int) -> Path:
    """Return a folder whose `archive` holds so many copies, and whose `out` holds their scan."""
    folder = _KEPT / f"copies-{copies}"
    if not (folder / ".done").exists():
        shutil.rmtree(folder, ignore_errors=True)
        if copies == 1:
            options = "--records", SCANNED_RECORDS, "--out", folder / "archive"
            harness.seisbatch("simulate", "ss", *options)
        else:
            _copy(scanned(1), folder, copies)
        (folder / ".done").touch()
    harness.seisbatch("scan", "ss", "--archive", folder / "archive", "--out", folder / "out")
    return folder


def _copy(source: Path, folder: Path, copies: int) -> None:
    """Fill `folder` with copies of the archive in `source`, and of its windows and results.

    The archive's files are only linked under new names, since gather reads no samples from them.
    """
    (folder / "archive").mkdir(parents=True)
    for path in read.list_files(source / "archive"):
        for number in range(copies):
            (folder / "archive" / f"{number:03d}{path.name}").symlink_to(path)
    old, new = (
        harness.job("ss", archive=at / "archive", out=at / "out") for at in (source, folder)
    )
    old_units = {(unit.file, unit.first): unit for unit in make_plan(old, World()).units}
    old_work, new_work = work.Workspace(old.out), work.Workspace(new.out)
    old_parts, old_windows = ResultCache(old_work.parts), ResultCache(old_work.windows)
    with (
        ResultCache(new_work.parts).writing() as parts,
        ResultCache(new_work.windows).writing() as windows,
    ):
        for unit in make_plan(new, World()).units:
            prefix, origin = unit.file[:3], old_units[unit.file[3:], unit.first]
            result = old_parts.read(result_key(old, origin))
            parts.put(result_key(new, unit), _prefixed(result, prefix))
            windows.put(unit.windows_key, _prefixed(old_windows.read(origin.windows_key), prefix))


def _prefixed(tables: Tables, prefix: str) -> Tables:
    """Put a prefix before the names of all records, events and files, and return the tables."""
    for table in tables.values():
        for column in table.keys() & _NAME_COLUMNS:
            table[column] = prefix + table[column]
    return tables


def main(sizes: list[int]) -> None:
    """Print the time and the memory of a gather on one rank for each number of copies."""
    print("Gather for ss on one rank\n   records    time   memory   without mapped files")
    peaks_gb = []
    for copies in sizes:
        out = scanned(copies) / "out"
        for name in ("searches", "moved", "stacks"):
            shutil.rmtree(work.Workspace(out).folder / name, ignore_errors=True)
        with private_memory() as peak_gb:
            cost = harness.seisbatch("gather", "ss", "--out", out, "--set", _NO_NEW_REFLECTORS)
        peaks_gb.append(peak_gb[0])
        print(
            f"{copies * SCANNED_RECORDS:>10,}{cost.seconds:>6.0f} s{cost.peak_gb:>6.2f} GB"
            f"{peak_gb[0]:>6.2f} GB",
            flush=True,
        )
    if len(sizes) > 1:
        slope = 1e6 * (peaks_gb[-1] - peaks_gb[-2]) / (sizes[-1] - sizes[-2]) / SCANNED_RECORDS
        print(f"Without mapped files, a million more records take {slope:.2f} GB more")


if __name__ == "__main__":
    main([int(word) for word in sys.argv[1:]] or [20, 160])
