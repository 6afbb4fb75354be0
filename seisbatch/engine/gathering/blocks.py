"""Read a scan's results back as tables, a block of units at a time."""

import hashlib
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from seisbatch.archive import nearby
from seisbatch.archive.read import read_paths, read_records
from seisbatch.core.columns import Columns, join_columns, shift_rows
from seisbatch.core.records import Record
from seisbatch.core.times import NO_TIME, NS
from seisbatch.engine.gathering.record_units import RecordUnits
from seisbatch.engine.job import Job
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.review import store
from seisbatch.engine.review.candidates import attach_verdicts
from seisbatch.engine.scanning import lookup
from seisbatch.engine.scanning.plan import Plan, Unit, result_key
from seisbatch.engine.scanning.prepare import prepare_unit, windows_of
from seisbatch.engine.workspace import work
from seisbatch.engine.workspace.cache import ResultCache, Tables
from seisbatch.errors import SeisbatchError
from seisbatch.methods.protocol import DECOY, Windows
from seisbatch.storage.files import digest

_BLOCK_UNITS = 64

#: Some whole records, and their candidates.
Block = tuple[pd.DataFrame, pd.DataFrame]


class ScanResults:
    """The cached results of a scan, and the windows and records from which they came.

    All ranks make it together. A record can be looked up by its name once this rank has read its
    block, or has been told its unit by `set_record_units`.
    """

    def __init__(self, job: Job, plan: Plan, world: World) -> None:
        self.job = job
        self.plan = plan
        self._windows = windows_of(job, world)
        self._finished = ResultCache(work.Workspace(job.out).parts, world)
        self._units = RecordUnits()
        self._keys = dict(plan.earlier)
        self._nearby = world.on_all(lambda: nearby.read(job.require_archive()))
        self.review = world.on_all(lambda: store.read(job.out))
        self._verdicts: dict[str, list[store.Verdict]] = {}
        for verdict in self.review.verdicts.values():
            self._verdicts.setdefault(verdict.record_id, []).append(verdict)

    def require_all(self) -> None:
        """Raise `SeisbatchError` unless every unit has a result."""
        if missing := [unit for unit in self.plan.units if self._key(unit) not in self._finished]:
            raise SeisbatchError(
                f"{len(missing):,} of {len(self.plan.units):,} units of {self.job.archive} have "
                f"no result in {self.job.out} for these settings and this model",
                "Run `seisbatch scan` with the same job, --model and --set first.",
            )

    @property
    def unreadable(self) -> bool:
        """Return whether any unit could not be read, so that a scan should try it again."""
        return any(self._key(unit).endswith(work.RETRY) for unit in self.plan.units)

    @property
    def block_count(self) -> int:
        """Return the number of blocks. Inputs that hold no record have one of their own."""
        count = -(-len(self.plan.units) // _BLOCK_UNITS)  # rounded up
        return count + 1 if self.plan.unusable else count

    def block_keys(self, recipe: str) -> list[str]:
        """Return for each block a key that changes whenever its results or the recipe do."""
        keys = [self._judged_key(unit) for unit in self.plan.units]
        firsts = range(0, self.block_count * _BLOCK_UNITS, _BLOCK_UNITS)
        return [digest(recipe, keys[first : first + _BLOCK_UNITS]) for first in firsts]

    def block(self, number: int, *, decoys: bool = False) -> Block:
        """Return the records and candidates of one block, in the archive's order.

        Inputs that hold no record come in the last block. See `as_frames` for `decoys`. If any
        event has others nearby, the column `other_events` lists them. Without `decoys`, the
        candidates carry any verdicts on them.
        """
        first = number * _BLOCK_UNITS
        unit_numbers = range(len(self.plan.units))[first : first + _BLOCK_UNITS]
        if not unit_numbers:
            names, reasons = zip(*self.plan.unusable, strict=True)
            columns = dict.fromkeys(("record_id", "source_file", "source_files"), names)
            unusable = pd.DataFrame({**columns, "status": "rejected", "reason": reasons})
            return unusable, pd.DataFrame()
        parts = []
        for unit_number in unit_numbers:
            key = self._key(self.plan.units[unit_number])
            part: Tables = defaultdict(dict, self._finished.read_or_discard(key))
            parts.append(part)
            record_ids = [
                *part["windows"].get("record_id", ()),
                *part["rejected"].get("record_id", ()),
            ]
            self._units.add(unit_number, record_ids)
        records, picks = as_frames(parts, decoys=decoys)
        if self._nearby and "event_id" in records:
            records["other_events"] = [self._nearby.get(name, "") for name in records["event_id"]]
        if self._verdicts and not decoys:
            windows = join_columns([part["windows"] for part in parts])
            references_ns = dict(
                zip(windows.get("record_id", ()), windows.get("reference_ns", ()), strict=True)
            )
            verdicts = [one for name in references_ns for one in self._verdicts.get(name, ())]
            picks = attach_verdicts(picks, verdicts, references_ns)
        return records, picks

    def windows(self, record_ids: Sequence[str], *, decoys: bool = False) -> Iterator[Windows]:
        """Yield the prepared windows of these records, one unit at a time.

        With `decoys`, the names may also be those of decoy windows.
        """
        wanted = set(record_ids)
        names = [name.partition(DECOY)[0] for name in record_ids] if decoys else record_ids
        for number in dict.fromkeys(self.unit_numbers(names).tolist()):
            prepared = prepare_unit(self.job, self._windows, self.plan.units[number], decoys=decoys)
            for windows in (prepared.windows, prepared.decoys) if decoys else (prepared.windows,):
                if len(windows):
                    yield windows[np.array([name in wanted for name in windows.table["record_id"]])]

    def checksums(self, record_ids: Sequence[str]) -> dict[str, str]:
        """Return for each record a short text that tells it from a namesake elsewhere."""
        files = {self.plan.units[number].file for number in self.unit_numbers(record_ids)}
        found = lookup.find(self.job, set(record_ids), files)
        return {name: places[0].checksum for name, places in found.items()}

    def records(self, record_ids: Sequence[str]) -> list[Record]:
        """Return these records as the archive holds them, in its order."""
        wanted = set(record_ids)
        records = []
        for number in np.unique(self.unit_numbers(record_ids)):
            unit = self.plan.units[number]
            path = self.job.require_archive() / unit.file
            rows = slice(unit.first, unit.first + unit.count)
            unit_records, _ = read_records(path, rows, defer=True)
            records += [record for record in unit_records if record.id in wanted]
        return records

    def unit_numbers(self, record_ids: Sequence[str]) -> np.ndarray:
        """Return the number of the unit that holds each record."""
        return self._units.numbers(record_ids)

    def record_keys(self, record_ids: Sequence[str]) -> np.ndarray:
        """Return for each record some bytes that change whenever its result or a verdict does."""
        numbers = self.unit_numbers(record_ids)
        unit_keys = {
            number: digest(self._judged_key(self.plan.units[number]))
            for number in np.unique(numbers)
        }
        texts = (
            ascii((unit_keys[number], str(name), self._verdicts.get(name)))
            for number, name in zip(numbers, record_ids, strict=True)
        )
        keys = (hashlib.sha256(text.encode()).hexdigest() for text in texts)
        return np.fromiter(keys, "S24", len(numbers))  # 96 bits, as a `digest` has

    def source_paths(self, record_ids: Sequence[str]) -> dict[str, list[str]]:
        """Return the paths that each record's files had when they were ingested."""
        files = {self.plan.units[number].file for number in self.unit_numbers(record_ids)}
        paths: dict[str, list[str]] = {}
        for file in files:
            paths |= read_paths(self.job.require_archive() / file)
        return {name: paths[name] for name in record_ids}

    def record_units(self) -> Columns:
        """Return the `record_id` and `unit` of each record that this rank has read."""
        return self._units.table()

    def set_record_units(self, known: Columns) -> None:
        """Replace this rank's `record_units` by those of all ranks, joined into one table."""
        self._units = RecordUnits(known)

    def _judged_key(self, unit: Unit) -> list[str]:
        """Return what a unit's judged picks depend on: its result, and the nearby events."""
        return [self._key(unit), self._nearby.get(unit.file.removesuffix(".h5"), "")]

    def _key(self, unit: Unit) -> str:
        """Return the key of a unit's result, or else that of its failure to be read."""
        if unit not in self._keys:
            self._keys[unit] = result_key(self.job, unit)
        key = self._keys[unit]
        return key if key in self._finished else key + work.RETRY


def as_frames(parts: Sequence[Tables], *, decoys: bool = False) -> Block:
    """Return the records and the candidates of some units' results, as two tables.

    With `decoys`, decoy windows are among the records, and their candidates have a true `decoy`.
    """
    window_tables: list[Columns] = []
    rejected_tables: list[Columns] = []
    pick_tables = []
    window_count = 0
    for number, part in enumerate(parts):
        unit_windows, unit_picks = part["windows"], part["picks"]
        if decoys:
            unit_windows = join_columns([unit_windows, part["decoys"]])
            unit_picks = join_columns(
                [_flagged(unit_picks, decoy=False), _flagged(part["decoy_picks"], decoy=True)]
            )
        for table, tables in ((unit_windows, window_tables), (part["rejected"], rejected_tables)):
            if table:
                tables.append({**table, "unit": np.full(len(table["record_id"]), number)})
        pick_tables.append(shift_rows(unit_picks, window_count))
        window_count += len(unit_windows.get("record_id", ()))

    windows = join_columns(window_tables)
    picks = join_columns(pick_tables)
    if picks:
        rows = picks.pop("row")
        picks["record_id"] = windows["record_id"][rows]
        timed = np.isfinite(picks["time_s"])
        offsets_ns = np.rint(np.where(timed, picks["time_s"], 0) * NS).astype(np.int64)
        picks["time_ns"] = np.where(timed, windows["reference_ns"][rows] + offsets_ns, NO_TIME)
    frames = [
        pd.DataFrame(windows).assign(status="ok", reason=""),
        pd.DataFrame(join_columns(rejected_tables)).assign(status="rejected"),
    ]
    records = pd.concat([frame for frame in frames if len(frame)], ignore_index=True)
    records = records.sort_values(["unit", "record_id"], ignore_index=True)
    records = records.drop(columns=["unit", "reference_ns", "grades"], errors="ignore")
    return records, pd.DataFrame(picks)


def _flagged(picks: Columns, *, decoy: bool) -> Columns:
    """Return the picks with the column `decoy`. A table without columns stays without."""
    return picks | {"decoy": np.full(len(picks["row"]), decoy)} if picks else {}
