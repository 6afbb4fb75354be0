"""The picked records as SAC files, with picks in their free markers."""

import re
from collections import Counter
from pathlib import Path

from seisbatch.export.finished import Finished
from seisbatch.files import atomic
from seisbatch.ingest.streams import SAC_SLOTS, to_sac
from seisbatch.times import NS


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
            name = re.sub(r"[^\w.~-]", "_", f"{record.id}{trace.component}")
            names[name] += 1
            with atomic(out / f"{name}{f'-{names[name]}' * (names[name] > 1)}.sac") as stream:
                sac.write(stream)
    unplaced = f"; {left_out:,} picks found no free marker" * bool(left_out)
    return f"Wrote {names.total():,} SAC files to {out}{unplaced}"
