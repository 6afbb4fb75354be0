"""Read a table of verdicts, and check each line against the job and its archive."""

from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath

import pandas as pd

from seisbatch.core.times import NO_TIME, NS, after, iso
from seisbatch.engine.job import Job
from seisbatch.engine.review.store import AuditItem, Verdict
from seisbatch.engine.scanning import lookup
from seisbatch.errors import SeisbatchError
from seisbatch.text.labels import read_grades
from seisbatch.text.tables import UserTable, read_user_table

_REQUIRED = [
    ("record_id", "source_file", "group_id", "audit_id"),
    ("accepted", "grade", "label", "time"),
]
#: These words are verdicts, and no grades.
_NO_GRADES = ("accepted", "rejected", "present", "absent")
#: A time is written to the millisecond, and so may lie this far beyond its window.
_ROUNDING_S = 0.001


@dataclass(frozen=True)
class Known:
    """What a verdict may be about.

    Attributes:
        phases: The phases of which a record can have a verdict.
        findings: By group and phase, whether the finding of a beam or a stack can be accepted.
        audit: The waveforms of the job's audits.
    """

    phases: Collection[str]
    findings: Mapping[tuple[str, str], bool]
    audit: Mapping[str, AuditItem]

    def phase_of(self, verdict: Verdict) -> str:
        """Return a verdict's phase. If it names none, that is the job's only phase, or empty."""
        return verdict.phase or (min(self.phases) if len(self.phases) == 1 else "")


class VerdictTable:
    """A user's table of verdicts. A faulty line is set aside with its reason, and the rest count.

    Args:
        path: The file.
    """

    def __init__(self, path: Path) -> None:
        self.table = table = read_user_table(path, _REQUIRED, lenient=True)
        self.audit_ids = table.text("audit_id")
        self.lines = _parsed(table)

    @property
    def names_groups(self) -> bool:
        """Return whether any line is about a beam or a stack."""
        return any(verdict.group_id for verdict in self.lines.values())

    def checked(self, job: Job, known: Known) -> tuple[list[Verdict], dict[str, bool], list[str]]:
        """Return the good verdicts, the answers to audits by their ids, and all faults."""
        self._check_audits(known)
        self._check_groups(known)
        self._check_records(job, known)
        self._check_repeats()
        good = self._remaining()
        answers = {self.audit_ids[line]: one.accepted for line, one in good if self.audit_ids[line]}
        verdicts = {one.key: one for line, one in good if not self.audit_ids[line]}
        faults = sorted((self.table.refused or {}).items())
        return list(verdicts.values()), answers, [error.cause for _, error in faults]

    def _remaining(self) -> list[tuple[int, Verdict]]:
        refused = self.table.refused or {}
        return [(line, verdict) for line, verdict in self.lines.items() if line not in refused]

    def _refuse(self, line: int, problem: str) -> None:
        assert self.table.refused is not None
        error = SeisbatchError(f"{self.table.path}, line {line}: {problem}", "Correct it.")
        self.table.refused.setdefault(line, error)

    def _check_audits(self, known: Known) -> None:
        for line, _ in self._remaining():
            if self.audit_ids[line] and self.audit_ids[line] not in known.audit:
                self._refuse(line, f"{self.audit_ids[line]} is not from an audit of this job")

    def _check_groups(self, known: Known) -> None:
        archives = self.table.text("archive")
        for line, verdict in self._remaining():
            if not verdict.group_id:
                continue
            verdict = self.lines[line] = replace(verdict, phase=known.phase_of(verdict))
            acceptable = known.findings.get((verdict.group_id, verdict.phase))
            if acceptable is None:
                what = f"no beam or stack {verdict.group_id} with a finding of {verdict.phase!r}"
                origin = f"; the line is for {archives[line]}" if archives[line] else ""
                self._refuse(line, f"the job has {what}{origin}")
            elif verdict.accepted and not acceptable:
                self._refuse(line, f"{verdict.group_id} has no measurement that could be accepted")

    def _check_records(self, job: Job, known: Known) -> None:
        lines = [(line, verdict) for line, verdict in self._remaining() if verdict.record_id]
        found = lookup.find(job, {verdict.record_id for _, verdict in lines})
        archives, checksums = self.table.text("archive"), self.table.text("checksum")
        here = str(job.require_archive().resolve())
        by_record: dict[lookup.Place, list[int]] = defaultdict(list)
        for line, verdict in lines:
            places = found.get(verdict.record_id, [])
            elsewhere = archives[line] not in ("", here)
            phase = known.phase_of(verdict)
            # An archive may have moved, so another path counts only if the record differs too.
            if elsewhere and [place.checksum for place in places] != [checksums[line]]:
                self._refuse(line, f"{verdict.record_id} is of another archive, {archives[line]}")
            elif not places:
                self._refuse(line, f"the archive has no record or file {verdict.record_id}")
            elif len(places) > 1:
                self._refuse(line, f"{verdict.record_id} holds several records; give record_id")
            elif phase not in known.phases:
                listed = ", ".join(sorted(known.phases)) or "no phase"
                self._refuse(line, f"the phase is {phase!r}, and this job has verdicts on {listed}")
            else:
                self.lines[line] = replace(verdict, record_id=places[0].record_id, phase=phase)
                by_record[places[0]].append(line)
        self._check_windows(job, by_record)

    def _check_windows(self, job: Job, by_record: Mapping[lookup.Place, list[int]]) -> None:
        viewer = job.method.viewer()
        for place, window in lookup.windows(job, by_record):
            for line in by_record[place]:
                verdict = self.lines[line]
                if isinstance(window, str):
                    self._refuse(line, f"the job rejects the record {place.record_id} ({window})")
                    continue
                view = viewer.view({"phase": verdict.phase}, window) if viewer else None
                if viewer and not view:
                    self._refuse(line, f"{place.record_id} has no waveform for {verdict.phase}")
                elif view and verdict.time_ns is not None:
                    reference_ns = int(window.table["reference_ns"][0])
                    first_s, last_s = view.waveform.span
                    time_s = (verdict.time_ns - reference_ns) / NS
                    if not first_s - _ROUNDING_S <= time_s <= last_s + _ROUNDING_S:
                        first, last = (iso(after(reference_ns, at)) for at in (first_s, last_s))
                        time = iso(verdict.time_ns)
                        self._refuse(line, f"{time} is outside the window, {first} to {last}")

    def _check_repeats(self) -> None:
        """Set aside all lines that give one pick different verdicts."""
        alike: dict[object, list[int]] = defaultdict(list)
        for line, verdict in self._remaining():
            alike[self.audit_ids[line] or verdict.key].append(line)
        for lines in alike.values():
            if len({replace(self.lines[line], comment="") for line in lines}) == 1:
                continue
            for line in lines:
                other = next(other for other in lines if other != line)
                self._refuse(line, f"line {other} has another verdict on the same pick")


def _parsed(table: UserTable) -> dict[int, Verdict]:
    """Return the verdict of each line that has one. Its `record_id` may be the name of a file."""
    files = table.text("source_file").map(lambda name: PureWindowsPath(name).name)
    names = table.text("record_id").where(table.text("record_id") != "", files)
    groups, audit_ids = table.text("group_id"), table.text("audit_id")
    subjects = sum((column != "").astype(int) for column in (names, groups, audit_ids))
    table.refuse("record_id", subjects == 0, "is empty, and the line names nothing else")
    table.refuse("group_id", subjects > 1, "stands beside another name; give only one")
    grades, _ = read_grades(table)
    grades = grades.fillna("")
    times_ns = table.times_ns("time")
    table.refuse(
        "time",
        (times_ns != NO_TIME) & (groups != ""),
        "is given, but only a record's pick can be moved",
    )
    polarities = table.numbers("polarity").fillna(0)
    table.refuse("polarity", ~polarities.isin([-1, 0, 1]), "is neither 1 nor -1")
    stated = table.text("accepted") != ""
    accepted = table.flags("accepted", default=True).where(stated, grades != "poor")
    contradicts = stated & (grades != "") & (accepted == (grades == "poor"))
    table.refuse("accepted", contradicts, "contradicts the grade")
    silent = ~stated & (grades == "") & (times_ns == NO_TIME)
    table.refuse("accepted", silent, "is empty, and the line has no grade or time either")
    words = table.text(table.first_of(["grade", "label"])).str.lower()
    timed = accepted & (times_ns != NO_TIME) & (names != "")
    rows = pd.DataFrame(
        {
            "record_id": names,
            "group_id": groups,
            "phase": table.text("phase"),
            "accepted": accepted.astype(bool),
            "time_ns": times_ns.astype(object).where(timed, None),
            "grade": grades.mask(words.isin(_NO_GRADES), ""),
            "polarity": polarities.where(accepted & polarities.isin([-1, 1]), 0).astype(int),
            "comment": table.text("comment"),
        }
    )
    return {line: Verdict(**values) for line, values in rows.to_dict("index").items()}
