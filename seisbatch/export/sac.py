"""The picked records as SAC files, with the picks in their unused time markers."""

import re
from collections import Counter
from itertools import chain
from pathlib import Path
from typing import Any

from seisbatch.archive.deferred import decoded_pieces
from seisbatch.core.times import NS
from seisbatch.export.finished import FinishedJob, flags
from seisbatch.ingest.formats.streams import SAC_SLOTS, to_sac
from seisbatch.storage.files import atomic

_SHORT_FLAGS = {"clipped": "clip", "fault": "bad", "moho_ambiguous": "2", "station_flag": "!"}


def write(job: FinishedJob, out: Path) -> str:
    """Write a SAC file for each trace into the folder `out`, and return a line for the user.

    The markers that a record came with are kept. If it has more picks than unused markers, the
    least likely picks are left out. The label of a declined pick ends in "?".
    """
    name_counts: Counter[str] = Counter()
    left_out = 0
    for record, picks in job.records():
        unused_slots = [
            slot for slot in SAC_SLOTS if all(slot not in trace.markers for trace in record.traces)
        ]
        pick_by_slot = dict(zip(unused_slots, picks, strict=False))
        left_out += len(picks) - len(pick_by_slot)
        for trace in chain.from_iterable(map(decoded_pieces, record.traces)):
            sac = to_sac(trace)
            for slot, pick in pick_by_slot.items():
                setattr(sac, slot, sac.b + (pick["time_ns"] - trace.start_ns) / NS)
                label = pick["phase"][:8] if pick["accepted"] else pick["phase"][:7] + "?"
                setattr(sac, f"k{slot}", label)
            _set_flag_headers(sac, pick_by_slot)
            name = re.sub(r"[^\w.~-]", "_", f"{record.id}{trace.component}")
            name_counts[name] += 1
            suffix = f"-{name_counts[name]}" if name_counts[name] > 1 else ""
            with atomic(out / f"{name}{suffix}.sac") as stream:
                sac.write(stream)
    unplaced = f"; {left_out:,} picks found no free marker" if left_out else ""
    return f"Wrote {name_counts.total():,} SAC files to {out}{unplaced}"


def _set_flag_headers(sac: Any, pick_by_slot: dict[str, dict[str, Any]]) -> None:
    """Put the picks' flags into SAC's spare headers.

    There are three spare words of eight characters. `kuser0` takes the overlapping phases, `kuser1`
    the reason for declining, and `kuser2` the other flags, each from the likeliest pick that has
    any. A pick's q-value goes to the `user` header with the number of its marker, if that is unset.
    """
    for slot, pick in reversed(pick_by_slot.items()):
        pick_flags = flags(pick)
        kind, _, detail = pick_flags.get("declined", "").partition(": ")
        short_flags = [word for name, word in _SHORT_FLAGS.items() if name in pick_flags]
        words = (
            pick_flags.get("overlap"),
            detail if kind == "other phase" else kind,
            "".join(short_flags),
        )
        for number, word in enumerate(words):
            if word:
                setattr(sac, f"kuser{number}", word.encode("ascii", "replace").decode()[:8])
        if "q_value" in pick_flags and getattr(sac, f"user{slot[1]}") is None:
            setattr(sac, f"user{slot[1]}", pick["q_value"])
