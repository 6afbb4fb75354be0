"""Are the q-values honest? And does `pcp` take other phases for PcP? On real records."""

import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from obspy.taup import TauPyModel

from benchmarks import harness, loyalty, rules
from seisbatch import load_results
from seisbatch.archive import read
from seisbatch.core.qvalues import TargetDecoy
from seisbatch.core.records import Record
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.engine.training import backgrounds
from seisbatch.methods.protocol import FAINT, PLANTED_SNR

Measures = dict[str, Any]

_Q, _SNR = 0.05, (3, 20)
_PLANT = "simulate.snr=[3, 20]"
#: The shipped models were trained on the first half of chile-2010 and of socal-2022.
_UNSEEN = "simulate.half=second"
_PRECURSORS = ("simulate.planted=1", "simulate.absent=0.5", "simulate.snr=[70, 450]")


@dataclass(frozen=True)
class Case:
    """`null` is the rule's decoy within the same window, for a phase without decoy windows."""

    job: str
    phase: str
    background: str
    keys: tuple[str, ...]
    rule: rules.Rule
    null: rules.Rule | None = None


CASES = {
    "ss": Case("ss", "SS", "loyalty-2017", (_PLANT,), rules.ss_over_noise),
    **{
        phase.lower(): Case(
            "ss",
            phase,
            "loyalty-2017",
            _PRECURSORS,
            rules.precursor_over_noise(span_s),
            rules.precursor_over_noise((-330, -280)),
        )
        for phase, span_s in (("S410S", (-185, -135)), ("S660S", (-250, -200)))
    },
    "pp": Case("pp", "PP", "loyalty-2017", (_PLANT,), rules.ss_over_noise),
    "p410p": Case(
        "pp",
        "P410P",
        "loyalty-2017",
        _PRECURSORS,
        rules.precursor_over_noise((-100, -72)),
        rules.precursor_over_noise((-180, -152)),
    ),
    "pcp": Case("pcp", "PcP", "chile-2010", (_PLANT, _UNSEEN), rules.sta_lta),
    "pkikp": Case("pkikp", "PKiKP", "loyalty-2017", (_PLANT,), rules.sta_lta),
    "onset": Case(
        "onset", "P", "ncedc-onsets", (_PLANT, "simulate.records_per_event=4"), rules.sta_lta
    ),
    "pmp": Case(
        "pmp",
        "PmP",
        "socal-2022",
        (
            _UNSEEN,
            "simulate.echo_strength=[1, 8]",
            "simulate.moho_km=[27, 37]",
            "simulate.records_per_event=8",
        ),
        rules.envelope_ratio,
    ),
    "surface-qc": Case(
        "surface-qc", "Rayleigh", "loyalty-2017", (_PLANT,), rules.rayleigh_over_noise
    ),
}


def honesty(name: str, background: Path | None = None, count: int = 1600) -> Measures:
    """Pulses planted in half of the records. A pick is false if it is not on a planted pulse."""
    case = CASES[name]
    keys = [word for key in ("simulate.seed=100", *case.keys) for word in ("--set", key)]
    job = harness.job(case.job, f"gather.max_q_value={_Q}")
    with harness.scratch() as archive:
        source = background or harness.ingested(case.background)
        harness.seisbatch(
            "simulate",
            case.job,
            "--background",
            source,
            "--records",
            count,
            "--out",
            archive,
            *keys,
        )
        records = harness.records(archive)
        picks, prepared = harness.picked(job, records), prepare_records(job, records, "")
    windows, method = prepared.windows, job.method
    snr = np.nan_to_num(windows.table[PLANTED_SNR + case.phase])
    wanted = (snr >= _SNR[0]) & (snr <= _SNR[1])
    wanted &= np.isnan(windows.mark_s(case.phase + FAINT))  # a PmP that merges with P, say

    def outcome(accepted: np.ndarray, time_s: np.ndarray, offset_s: np.ndarray) -> Measures:
        times = pd.DataFrame({"time_s": time_s, "offset_s": offset_s})
        right = accepted & (snr > 0) & method.on_planted(case.phase, times, windows)
        return {
            "accepted": accepted.sum(),
            "false_share": 1 - right.sum() / max(accepted.sum(), 1) if accepted.any() else 0.0,
            "in_empty_records": (accepted & (snr == 0)).sum(),
            "found": right[wanted].mean(),
        }

    own = picks[picks["phase"] == case.phase].set_index("record_id")
    own = own.reindex(windows.table["record_id"])
    reference = pd.to_datetime(windows.table["reference_ns"], utc=True)
    time_s = (pd.DatetimeIndex(own["time"]) - reference).total_seconds().to_numpy()
    score, simple_s = case.rule(windows)
    null = (case.null(windows) if case.null else case.rule(prepared.decoys))[0]
    target_decoy = TargetDecoy(
        *(pd.DataFrame({"score": s, "not_vetoed": np.isfinite(s)}) for s in (score, null))
    )
    return {
        "records": len(windows),
        "pulses": wanted.sum(),
        "seisbatch": outcome(
            own["accepted"].eq(True).to_numpy(), time_s, own["offset_s"].to_numpy()
        ),
        "simple_rule": outcome(
            target_decoy.q_value(np.nan_to_num(score)) <= _Q, simple_s, simple_s
        ),
    }


def unseen(archive: Path) -> list[Record]:
    """The records of the half that no shipped model was trained on."""
    files: dict[Path, list[int]] = {}
    for group in backgrounds.groups(archive, World()):
        files.setdefault(group.path, []).extend(group.rows * (group.half == "second"))
    return [record for path, rows in files.items() for record in _rows(path, rows)]


def _rows(path: Path, rows: list[int]) -> list[Record]:
    every = read.read_records(path, defer=True)[0]
    return [every[row] for row in sorted(rows)]


def other_phases(archive: Path) -> Measures:
    """A pick follows another phase if it lies from 3 s before TauP's time of it to 5 s after."""
    every, fresh = harness.records(archive), {record.id for record in unseen(archive)}
    event, taup, found = every[0].event, TauPyModel("prem"), {}

    def follows(pick: Any) -> bool:
        arrivals = taup.get_travel_times(event.depth_km, pick.distance_deg, ["P", "pP", "sP", "PP"])
        return any(-3 <= (pick.time.value - event.time_ns) / 1e9 - a.time <= 5 for a in arrivals)

    for picker in ("network", "stalta"):
        pcp = harness.picked(harness.job("pcp", f"picker={picker}"), every)
        keys = (f"picker={picker}", "prepare.phase=P", "prepare.distance_deg=[0, 60]")
        p = harness.picked(harness.job("pcp", *keys), every)
        accepted = pcp[pcp["accepted"]]
        found[picker] = {
            "pcp_windows": len(pcp),
            "pcp_accepted": len(accepted),
            "following_another_phase": sum(map(follows, accepted.itertuples())),
            "declined_as_another_phase": pcp["declined"].str.startswith("other phase").sum(),
            "p_windows": len(p),
            "p_accepted": p["accepted"].mean(),
            "p_windows_unseen": p["record_id"].isin(fresh).sum(),
            "p_accepted_unseen": p.loc[p["record_id"].isin(fresh), "accepted"].mean(),
        }
    return found


def verdict(job: str, name: str) -> Measures:
    """What a user's own run says of its false picks."""
    with harness.scratch() as out:
        harness.seisbatch("run", job, "--archive", harness.ingested(name), "--out", out)
        summary = load_results(out).summary
    return {"accepted": summary["counts"]["accepted"], "decoys": summary["decoys"]}


if __name__ == "__main__":
    loyalty.require()
    harness.one_core()
    runs = [("ss", "loyalty-2017"), ("surface-qc", "loyalty-2017"), ("onset", "ncedc-onsets")]
    runs += [("pcp", "chile-2010"), ("pkikp", "chile-2010")]
    harness.report(
        {
            **{f"q-{name}": partial(honesty, name) for name in CASES},
            "other-phases": lambda: other_phases(harness.ingested("chile-2010")),
            **{f"{job}-on-{name}": partial(verdict, job, name) for job, name in runs},
        },
        sys.argv[1:],
    )
