"""OUT/review/verdicts.json: a job's verdicts and audits, which outlast all else in its folder."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from seisbatch.core.times import NO_TIME, iso
from seisbatch.engine.workspace.work import Workspace
from seisbatch.errors import SeisbatchError, one_line
from seisbatch.storage.files import write_json
from seisbatch.storage.retries import retry_io

FORMAT_VERSION = 1
#: These are the columns of verdicts.csv, which is a label table.
COLUMNS = ["record_id", "phase", "grade", "accepted", "time", "polarity", "comment", "group_id"]


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """What a reviewer says of one phase on a record, or on a beam or stack.

    Attributes:
        record_id: The record, or empty text for a beam or stack.
        group_id: The beam or stack, or empty text for a record.
        phase: The phase.
        accepted: Whether the phase is there.
        time_ns: Its time, or None to keep the picker's.
        grade: `good`, `fair` or `poor`, or empty text if none was given.
        polarity: 1 or -1, or 0 to keep the picker's.
        comment: The reviewer's words.
    """

    record_id: str = ""
    group_id: str = ""
    phase: str
    accepted: bool
    time_ns: int | None = None
    grade: str = ""
    polarity: int = 0
    comment: str = ""

    @property
    def key(self) -> tuple[str, str, str]:
        """Return what the verdict is about. A job keeps one verdict for each key."""
        return self.record_id, self.group_id, self.phase


@dataclass(kw_only=True)
class AuditItem:
    """One waveform of a blind audit.

    Attributes:
        record_id: The record, or its decoy window.
        phase: The phase.
        decoy: Whether it is a decoy, and not an accepted pick.
        picker: A digest of the model and the keys that made the pick.
        accepted: The reviewer's answer, or None while there is none.
    """

    record_id: str
    phase: str
    decoy: bool
    picker: str
    accepted: bool | None = None


@dataclass
class Review:
    """All that reviewers have said of a job.

    Attributes:
        verdicts: The verdicts, by their keys.
        audit: The waveforms of all audits that were drawn, by their `audit_id`.
    """

    verdicts: dict[tuple[str, str, str], Verdict] = field(default_factory=dict)
    audit: dict[str, AuditItem] = field(default_factory=dict)

    def of_groups(self) -> pd.DataFrame:
        """Return the verdicts on beams and stacks, with `group_id`, `phase` and `accepted`."""
        rows = [
            (verdict.group_id, verdict.phase, verdict.accepted)
            for verdict in self.verdicts.values()
            if verdict.group_id
        ]
        return pd.DataFrame(rows, columns=["group_id", "phase", "accepted"])


def read(out: Path) -> Review:
    """Return the review of the job in this folder, which is empty if nothing is stored."""
    path = Workspace(out).verdicts
    try:
        stored: dict[str, Any] = json.loads(retry_io(path.read_bytes)())
        if stored["format_version"] > FORMAT_VERSION:
            raise SeisbatchError(f"{path} was written by a later release", "Upgrade seisbatch.")
        verdicts = [Verdict(**values) for values in stored["verdicts"]]
        audit = {name: AuditItem(**values) for name, values in stored["audit"].items()}
    except (FileNotFoundError, NotADirectoryError):
        return Review()
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise SeisbatchError(
            f"{path} is damaged ({one_line(error)})",
            "Move it away, and apply the job's verdicts.csv or your saved tables again.",
        ) from error
    return Review({verdict.key: verdict for verdict in verdicts}, audit)


def write(out: Path, review: Review) -> None:
    """Store the review with the job in this folder."""
    stored = {
        "format_version": FORMAT_VERSION,
        "verdicts": [asdict(review.verdicts[key]) for key in sorted(review.verdicts)],
        "audit": {name: asdict(item) for name, item in review.audit.items()},
    }
    write_json(Workspace(out).verdicts, stored)


def as_table(verdicts: list[Verdict]) -> pd.DataFrame:
    """Return verdicts as a label table, which `--apply` and `--labels` read."""
    rows = [
        {
            **asdict(verdict),
            "grade": verdict.grade or ("accepted" if verdict.accepted else "rejected"),
            "time": str(iso(NO_TIME if verdict.time_ns is None else verdict.time_ns)),
            "polarity": verdict.polarity or None,
        }
        for verdict in verdicts
    ]
    return pd.DataFrame(rows, columns=COLUMNS).astype({"accepted": bool, "polarity": "Int64"})
