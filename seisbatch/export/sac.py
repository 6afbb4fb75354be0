"""The picked records as SAC files, with picks in their free markers."""

import re
from collections import Counter
from pathlib import Path
from typing import Any

from seisbatch.core.times import NS
from seisbatch.export.finished import Finished, flags
from seisbatch.ingest.formats.streams import SAC_SLOTS, to_sac
from seisbatch.storage.files import atomic

_WORDS = {"clipped": "clip", "fault": "bad", "moho_ambiguous": "2", "station_flag": "!"}


def write(job: Finished, out: Path) -> str:
    """Markers that a record came with stay. Of too many picks, the least likely are left out."""
    names: Counter[str] = Counter()
    left_out = 0
    for record, picks in job.records():
        free = [slot for slot in SAC_SLOTS if all(slot not in t.markers for t in record.traces)]
        left_out += len(picks[len(free) :])
        for trace in record.traces:
            sac = to_sac(trace)
            for slot, pick in zip(free, picks, strict=False):
                setattr(sac, slot, sac.b + (pick["time_ns"] - trace.start_ns) / NS)
                setattr(
                    sac, f"k{slot}", (pick["phase"][:7] + "?", pick["phase"][:8])[pick["accepted"]]
                )
            _flag(sac, dict(zip(free, picks, strict=False)))
            name = re.sub(r"[^\w.~-]", "_", f"{record.id}{trace.component}")
            names[name] += 1
            with atomic(out / f"{name}{f'-{names[name]}' * (names[name] > 1)}.sac") as stream:
                sac.write(stream)
    unplaced = f"; {left_out:,} picks found no free marker" * bool(left_out)
    return f"Wrote {names.total():,} SAC files to {out}{unplaced}"


def _flag(sac: Any, picks: dict[str, dict[str, Any]]) -> None:
    """SAC has three spare words of eight characters. Each takes its flag from the likeliest pick
    that has one, and each pick's q-value goes to the spare number that matches its marker."""
    for slot, pick in reversed(picks.items()):
        own = flags(pick)
        kind, _, detail = own.get("declined", "").partition(": ")
        others = [word for name, word in _WORDS.items() if name in own]
        words = own.get("overlap"), detail if kind == "other phase" else kind, "".join(others)
        for number, word in enumerate(words):
            if word:
                setattr(sac, f"kuser{number}", word.encode("ascii", "replace").decode()[:8])
        if "q_value" in own and getattr(sac, f"user{slot[1]}") is None:
            setattr(sac, f"user{slot[1]}", pick["q_value"])
