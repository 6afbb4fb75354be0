"""Measure on real records whether q-values are honest, and whether `pcp` takes other phases."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from obspy.taup import TauPyModel

from seisbatch import load_results
from seisbatch.archive import read
from seisbatch.core.qvalues import TargetDecoy
from seisbatch.core.records import Record
from seisbatch.engine.parallel.ranks import World
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.engine.training import backgrounds
from seisbatch.methods.protocol import FAINT, PLANTED_SNR
from tests import harness
from tests.accuracy import rules
from tests.harness import Measures

_MAX_Q_VALUE = 0.05
#: The pulses that should be found are so many times the RMS noise.
_SNR = (3, 20)
_PLANT = "simulate.snr=[3, 20]"
#: The shipped models were trained on the first half of chile-2010 and of socal-2022.
_UNSEEN = "simulate.half=second"
_PRECURSORS = ("simulate.planted=1", "simulate.absent=0.5", "simulate.snr=[70, 450]")


@dataclass(frozen=True)
class Case:
    """A phase to plant in the real data set `background`, with the `simulate` keys that do so.

    `rule` is the simple rule to compare the job with. A phase without decoy windows also has a
    `decoy_rule`, which searches a part of the same window where the phase cannot be.
    """

    job: str
    phase: str
    background: str
    keys: tuple[str, ...]
    rule: rules.Rule
    decoy_rule: rules.Rule | None = None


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
    """Plant pulses in half of `count` records, and measure the job and its simple rule on them.

    Both accept picks up to a q-value of 0.05. A pick is false if it is not on a planted pulse.
    `name` is a key of `CASES`, and `background` an archive to use in place of the case's.
    """
    case = CASES[name]
    job = harness.job(case.job, f"gather.max_q_value={_MAX_Q_VALUE}")
    with harness.scratch() as archive:
        source = background or harness.ingested(case.background)
        options = "--background", source, "--records", count, "--out", archive
        keys = harness.set_options(["simulate.seed=100", *case.keys])
        harness.seisbatch("simulate", case.job, *options, *keys)
        records = harness.records(archive)
        picks = harness.picked(job, records)
        prepared = prepare_records(job, records, "")
    windows, method = prepared.windows, job.method
    snr = np.nan_to_num(windows.table[PLANTED_SNR + case.phase])
    findable = (snr >= _SNR[0]) & (snr <= _SNR[1])
    findable &= np.isnan(windows.mark_s(case.phase + FAINT))  # not a PmP that merges with P, say

    def outcome(accepted: np.ndarray, time_s: np.ndarray, offset_s: np.ndarray) -> Measures:
        times = pd.DataFrame({"time_s": time_s, "offset_s": offset_s})
        correct = accepted & (snr > 0) & method.on_planted(case.phase, times, windows)
        return {
            "accepted": accepted.sum(),
            "false_share": 1 - correct.sum() / accepted.sum() if accepted.any() else 0.0,
            "in_empty_records": (accepted & (snr == 0)).sum(),
            "found": correct[findable].mean(),
        }

    picks = picks[picks["phase"] == case.phase].set_index("record_id")
    picks = picks.reindex(windows.table["record_id"])
    reference = pd.to_datetime(windows.table["reference_ns"], utc=True)
    time_s = (pd.DatetimeIndex(picks["time"]) - reference).total_seconds().to_numpy()
    rule_score, rule_s = case.rule(windows)
    decoy_score = (case.decoy_rule(windows) if case.decoy_rule else case.rule(prepared.decoys))[0]
    target_decoy = TargetDecoy(_searches(rule_score), _searches(decoy_score))
    rule_accepted = target_decoy.q_value(np.nan_to_num(rule_score)) <= _MAX_Q_VALUE
    return {
        "records": len(windows),
        "pulses": findable.sum(),
        "seisbatch": outcome(
            picks["accepted"].eq(True).to_numpy(), time_s, picks["offset_s"].to_numpy()
        ),
        "simple_rule": outcome(rule_accepted, rule_s, rule_s),
    }


def _searches(score: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"score": score, "not_vetoed": np.isfinite(score)})


def unseen(archive: Path) -> list[Record]:
    """Return the records of the half of an archive that no shipped model was trained on."""
    rows_by_file: dict[Path, list[int]] = {}
    for group in backgrounds.groups(archive, World()):
        rows = rows_by_file.setdefault(group.path, [])
        if group.half == "second":
            rows.extend(group.rows)
    return [record for path, rows in rows_by_file.items() for record in _read_rows(path, rows)]


def _read_rows(path: Path, rows: list[int]) -> list[Record]:
    records = read.read_records(path, defer=True)[0]
    return [records[row] for row in sorted(rows)]


def other_phases(archive: Path) -> Measures:
    """Count each picker's PcP picks that follow another phase, and measure how often it accepts P.

    A pick follows a phase if it lies from 3 s before TauP's time of that phase to 5 s after.
    """
    records = harness.records(archive)
    unseen_ids = {record.id for record in unseen(archive)}
    event = records[0].event
    taup = TauPyModel("prem")

    def follows(pick: Any) -> bool:
        arrivals = taup.get_travel_times(event.depth_km, pick.distance_deg, ["P", "pP", "sP", "PP"])
        travel_time_s = (pick.time.value - event.time_ns) / 1e9
        return any(-3 <= travel_time_s - arrival.time <= 5 for arrival in arrivals)

    measures = {}
    for picker in ("network", "stalta"):
        pcp_picks = harness.picked(harness.job("pcp", f"picker={picker}"), records)
        keys = (f"picker={picker}", "prepare.phase=P", "prepare.distance_deg=[0, 60]")
        p_picks = harness.picked(harness.job("pcp", *keys), records)
        accepted = pcp_picks[pcp_picks["accepted"]]
        is_unseen = p_picks["record_id"].isin(unseen_ids)
        measures[picker] = {
            "pcp_windows": len(pcp_picks),
            "pcp_accepted": len(accepted),
            "following_another_phase": sum(map(follows, accepted.itertuples())),
            "declined_as_another_phase": pcp_picks["declined"].str.startswith("other phase").sum(),
            "p_windows": len(p_picks),
            "p_accepted": p_picks["accepted"].mean(),
            "p_windows_unseen": is_unseen.sum(),
            "p_accepted_unseen": p_picks.loc[is_unseen, "accepted"].mean(),
        }
    return measures


def verdict(job: str, name: str) -> Measures:
    """Return what a plain run of a job on a real data set says of its own false picks."""
    with harness.scratch() as out:
        harness.seisbatch("run", job, "--archive", harness.ingested(name), "--out", out)
        summary = load_results(out).summary
    shown = {key: summary[key] for key in ("decoys", "group_velocities") if key in summary}
    return {"accepted": summary["counts"]["accepted"], **shown}
