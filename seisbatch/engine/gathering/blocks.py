"""Read a scan's results back as tables, a block of units at a time."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from seisbatch.archive import nearby
from seisbatch.archive.read import read_paths, read_records
from seisbatch.core.columns import Columns, join_columns, shift_rows
from seisbatch.core.records import Record
from seisbatch.core.times import NS
from seisbatch.engine.job import Job
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.plan import Plan, Unit, result_key
from seisbatch.engine.scanning.prepare import prepare_unit, windows_of
from seisbatch.engine.workspace import work
from seisbatch.engine.workspace.cache import ResultCache, Tables
from seisbatch.errors import SeisbatchError
from seisbatch.methods.protocol import Windows
from seisbatch.storage.files import digest

_BLOCK_UNITS = 64

#: Some whole records, and their candidates.
Block = tuple[pd.DataFrame, pd.DataFrame]


class ScanResults:
    def __init__(self, job: Job, plan: Plan, world: World) -> None:
        """All ranks call it together."""
        self.job, self.plan, self._windows = job, plan, windows_of(job, world)
        self._finished = ResultCache(work.Workspace(job.out).parts, world)
        self._unit_of: dict[str, int] = {}
        self._keys = dict(plan.earlier)
        self._nearby = world.on_all(lambda: nearby.read(job.require_archive()))

    def require_all(self) -> None:
        if missing := [unit for unit in self.plan.units if self._key(unit) not in self._finished]:
            raise SeisbatchError(
                f"{len(missing):,} of {len(self.plan.units):,} units of {self.job.archive} have "
                f"no result in {self.job.out} for these settings and this model",
                "Run `seisbatch scan` with the same job, --model and --set first.",
            )

    @property
    def unreadable(self) -> bool:
        """Whether a scan should try any unit again."""
        return any(self._key(unit).endswith(work.RETRY) for unit in self.plan.units)

    @property
    def block_count(self) -> int:
        return -(-len(self.plan.units) // _BLOCK_UNITS) + bool(self.plan.unusable)

    def block_keys(self, recipe: str) -> list[str]:
        """Of the results in each block."""
        keys = [self._judged_key(unit) for unit in self.plan.units]
        runs = (keys[n * _BLOCK_UNITS :][:_BLOCK_UNITS] for n in range(self.block_count))
        return [digest(recipe, own) for own in runs]

    def block(self, number: int, *, decoys: bool = False) -> Block:
        """Records and their picks, in the archive's order; inputs without a record come last.

        See `as_frames` for `decoys`. If any event has others nearby, `other_events` lists them.
        """
        if not (numbers := range(len(self.plan.units))[number * _BLOCK_UNITS :][:_BLOCK_UNITS]):
            names, reasons = zip(*self.plan.unusable, strict=True)
            columns = dict.fromkeys(("record_id", "source_file", "source_files"), names)
            return pd.DataFrame(
                {**columns, "status": "rejected", "reason": reasons}
            ), pd.DataFrame()
        parts = []
        for unit in numbers:
            parts.append(
                defaultdict(dict, self._finished.read_or_discard(self._key(self.plan.units[unit])))
            )
            for table in (parts[-1]["windows"], parts[-1]["rejected"]):
                self._unit_of.update(dict.fromkeys(table.get("record_id", ()), unit))
        records, picks = as_frames(parts, decoys=decoys)
        if self._nearby and "event_id" in records:
            records["other_events"] = [self._nearby.get(name, "") for name in records["event_id"]]
        return records, picks

    def windows(self, record_ids: Sequence[str]) -> Iterator[Windows]:
        """The prepared windows of these records, whose whereabouts must be known."""
        wanted = set(record_ids)
        for number in dict.fromkeys(self._unit_of[name] for name in record_ids):
            if len(
                windows := prepare_unit(self.job, self._windows, self.plan.units[number]).windows
            ):
                yield windows[np.array([name in wanted for name in windows.table["record_id"]])]

    def records(self, record_ids: Sequence[str]) -> list[Record]:
        """Return these records as the archive holds them, in its order."""
        wanted, found = set(record_ids), []
        for number in sorted({self._unit_of[name] for name in wanted}):
            unit = self.plan.units[number]
            path, rows = (
                self.job.require_archive() / unit.file,
                slice(unit.first, unit.first + unit.count),
            )
            found += [r for r in read_records(path, rows, defer=True)[0] if r.id in wanted]
        return found

    def unit_numbers(self, record_ids: Sequence[str]) -> np.ndarray:
        """Return the number of the unit that holds each record."""
        return np.array([self._unit_of[name] for name in record_ids], int)

    def record_keys(self, record_ids: Sequence[str]) -> np.ndarray:
        """Return for each record some bytes that change whenever its result does."""
        numbers = self.unit_numbers(record_ids).tolist()
        of_unit = {
            number: digest(self._judged_key(self.plan.units[number])) for number in set(numbers)
        }
        keys = (
            digest(of_unit[number], name) for number, name in zip(numbers, record_ids, strict=True)
        )
        return np.array(list(keys), bytes)

    def source_paths(self, record_ids: Sequence[str]) -> dict[str, list[str]]:
        files = {self.plan.units[self._unit_of[name]].file for name in record_ids}
        known: dict[str, list[str]] = {}
        for file in files:
            known |= read_paths(self.job.require_archive() / file)
        return {name: known[name] for name in record_ids}

    def whereabouts(self) -> Columns:
        """The unit of each record that this rank has read, for the other ranks."""
        names, numbers = list(self._unit_of), list(self._unit_of.values())
        return {"record_id": np.array(names), "unit": np.array(numbers)} if names else {}

    def learn_whereabouts(self, known: Columns) -> None:
        self._unit_of = dict(zip(known["record_id"].tolist(), known["unit"].tolist(), strict=True))

    def _judged_key(self, unit: Unit) -> list[str]:
        """A unit's picks are judged anew if its result changes, or the events near its own do."""
        return [self._key(unit), self._nearby.get(unit.file.removesuffix(".h5"), "")]

    def _key(self, unit: Unit) -> str:
        if unit not in self._keys:
            self._keys[unit] = result_key(self.job, unit)
        key = self._keys[unit]
        return key if key in self._finished else key + work.RETRY


def as_frames(parts: Sequence[Tables], *, decoys: bool = False) -> Block:
    """The records and the candidates of some units' results.

    With `decoys`, their windows are among the records, and their candidates have a true `decoy`.
    """
    ok: list[Columns] = []
    rejected: list[Columns] = []
    picks, count = [], 0
    for number, part in enumerate(parts):
        own, found = part["windows"], part["picks"]
        if decoys:
            own = join_columns([own, part["decoys"]])
            sides = enumerate((found, part["decoy_picks"]))
            found = join_columns(
                [t | {"decoy": np.full(len(t["row"]), bool(i))} for i, t in sides if t]
            )
        for table, into in ((own, ok), (part["rejected"], rejected)):
            if table:
                into.append({**table, "unit": np.full(len(table["record_id"]), number)})
        picks.append(shift_rows(found, count))
        count += len(own.get("record_id", ()))
    windows, found = join_columns(ok), join_columns(picks)
    if found:
        rows = found.pop("row")
        found["record_id"] = windows["record_id"][rows]
        offsets_ns = np.rint(found["time_s"] * NS).astype(np.int64)
        found["time_ns"] = windows["reference_ns"][rows] + offsets_ns
    frames = [
        pd.DataFrame(windows).assign(status="ok", reason=""),
        pd.DataFrame(join_columns(rejected)).assign(status="rejected"),
    ]
    records = pd.concat([frame for frame in frames if len(frame)], ignore_index=True)
    records = records.sort_values(["unit", "record_id"], ignore_index=True)
    records = records.drop(columns=["unit", "reference_ns", "grades"], errors="ignore")
    return records, pd.DataFrame(found)
