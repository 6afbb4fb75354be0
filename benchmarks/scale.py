"""Time whole jobs on two ranks against release 0.2.0: a first run, a rerun, and one new event.

`python -m benchmarks.scale [paper] [downloads] [picks]`. Both releases read the same simulated
records, which the older one makes. They are kept in build/scale for the next time.
"""

import json
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

from benchmarks import downloads
from seisbatch.archive.read import list_files
from seisbatch.earth import geometry, reflectors
from tests import harness, releases
from tests.harness import Cost

PAPER_RECORDS, PAPER_PICKS = 58_567, 53_618
_EVENT_RECORDS = 32
_KEPT = harness.BUILD / "scale"

Commands = Sequence[Sequence[object]]


def simulated(count: int, old: Path) -> list[Path]:
    """Return the files of an archive that the release in `old` simulates.

    They hold one event more than `count` records need. The last file serves as the new event.
    """
    folder = _KEPT / f"archive-{count}"
    done = folder / ".done"
    if not done.exists():
        options = "--records", count + _EVENT_RECORDS, "--out", folder, "--ranks", 2
        harness.seisbatch("simulate", "ss", *options, package=old)
        done.touch()
    return sorted(list_files(folder), key=lambda path: path.stat().st_size)


def downloaded(old: Path) -> list[Path]:
    """Return a folder of miniSEED, StationXML and QuakeML for each simulated event."""
    folder = _KEPT / "downloads"
    files = simulated(PAPER_RECORDS // 10, old)
    for number, file in enumerate(files):
        if not (folder / file.stem / "event.xml").exists():
            downloads.write_event(file, number, folder)
    return [folder / file.stem for file in files]


def _timed(commands: Commands, package: Path | None = None) -> list[Cost]:
    return [harness.seisbatch(*command, "--ranks", 2, package=package) for command in commands]


@contextmanager
def private_memory() -> Iterator[list[float]]:
    """Yield a list with the most private memory, in GB, that any child has during the block."""
    peak_gb = [0.0]
    ended = threading.Event()

    def watch() -> None:
        while not ended.wait(0.2):
            with suppress(psutil.Error):
                for child in psutil.Process().children(recursive=True):
                    memory = child.memory_info()
                    private_gb = (memory.rss - getattr(memory, "shared", 0)) / 1e9
                    peak_gb[0] = max(peak_gb[0], private_gb)

    threading.Thread(target=watch, daemon=True).start()
    yield peak_gb
    ended.set()


def _show(
    name: str, costs: Sequence[Cost], against: Sequence[Cost] = (), share: bool = False
) -> None:
    """Print the costs of some commands, and their speed-up over, or `share` of, those `against`."""
    seconds = sum(cost.seconds for cost in costs)
    other_s = sum(cost.seconds for cost in against)
    if not against:
        ratio = ""
    elif share:
        ratio = f"{seconds / other_s:.1%} of the first run"
    else:
        ratio = f"{other_s / seconds:.2f}× as fast"
    parts = " + ".join(f"{cost.seconds:.1f}" for cost in costs)
    peak_gb = max(cost.peak_gb for cost in costs)
    print(f"  {name:<18}{parts:>16} s{peak_gb:>7.2f} GB   {ratio}", flush=True)


def compare(title: str, events: Sequence[Path], old: Path | None) -> float:
    """Print the costs of a first run and of its reruns, and return the first run's seconds.

    `events` are archive files, or folders to ingest. `old` holds the release to compare with.
    """
    print(f"\n{title}")
    with harness.scratch() as folder:
        source = folder / "in"
        source.mkdir()

        def commands(name: str) -> Commands:
            archive = source if events[0].is_file() else folder / f"{name}-archive"
            run = "run", "ss", "--archive", archive, "--out", folder / name
            if archive == source:
                return [run]
            return [("ingest", source, "--out", archive), run]

        for event in events[:-1]:
            (source / event.name).symlink_to(event)
        baseline = _timed(commands("old"), old) if old else []
        if old:
            _show("release 0.2.0", baseline)
        first = _timed(commands("new"))
        _show("first run", first, baseline)
        _show("unchanged rerun", _timed(commands("new")), first, share=True)
        (source / events[-1].name).symlink_to(events[-1])
        _show("one new event", _timed(commands("new")), first, share=True)
        again = "gather", "ss", "--out", folder / "new", "--set", "gather.min_probability=0.6"
        with private_memory() as peak_gb:
            _show("gather alone", _timed([again]), first, share=True)
        print(
            f"  without the files that it maps, that gather's largest rank has {peak_gb[0]:.2f} GB"
        )
        sizes = [harness.megabytes(path) for path in (source, folder / "new" / "work")]
        print("  input {:,.0f} MB, work {:,.0f} MB".format(*sizes))
        for row in json.loads((folder / "new" / "summary.json").read_text())["stacks"][-1:]:
            print(f"  {row['with_both']:,} of {row['stacks']:,} caps of 15° resolve both depths")
    return sum(cost.seconds for cost in first)


def table_of_picks(count: int, path: Path) -> Path:
    """Write a table of picks to `path`: a fifth on each of the two trends, the rest anywhere."""
    rng = np.random.default_rng(0)
    distance = rng.triangular(100, 110, 175, count)
    kind = rng.integers(5, size=count)
    trends = [reflectors.model_offset_s("iasp91", phase, distance) for phase in ("S410S", "S660S")]
    offset = np.select([kind == 0, kind == 1], trends, rng.uniform(-340, -60, count))
    latitude, longitude = geometry.coordinates(rng.normal(size=(count, 3)))
    columns = {
        "record_id": np.arange(count),
        "offset_s": offset + rng.normal(0, 3, count),
        "quality": rng.uniform(0.6, 1, count),
        "distance_deg": distance,
        "bounce_latitude": latitude,
        "bounce_longitude": longitude,
    }
    pd.DataFrame(columns).round(3).to_csv(path, index=False)
    return path


def paper(old: Path) -> None:
    """Time as many records as the paper has, and a tenth of them."""
    tenth, whole = (
        compare(f"{count:,} simulated records at 1 Hz", simulated(count, old), baseline)
        for count, baseline in ((PAPER_RECORDS // 10, None), (PAPER_RECORDS, old))
    )
    print(f"  ten times the records take {whole / tenth:.1f} times as long")


def from_downloads(old: Path) -> None:
    """Time ingest and run on a tenth of the paper's records, as a data centre gives them."""
    title = f"{PAPER_RECORDS // 10:,} records of three components at 20 Hz: ingest + run"
    compare(title, downloaded(old), old)


def picks(_: Path) -> None:
    """Time the gather of as many picks as the paper has, and of ten times as many."""
    print("\nGather and report from a table of picks, on one rank")
    with harness.scratch() as folder:
        for count in (PAPER_PICKS, 10 * PAPER_PICKS):
            options = "--picks", table_of_picks(count, folder / "in.csv"), "--out", folder / "out"
            _show(f"{count:,} picks", [harness.seisbatch("gather", "ss", *options)])


if __name__ == "__main__":
    parts = {"paper": paper, "downloads": from_downloads, "picks": picks}
    with harness.scratch() as scratch:
        for part in sys.argv[1:] or parts:
            parts[part](releases.checkout(scratch, "0.2.0"))
