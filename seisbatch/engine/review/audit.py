"""A blind audit: accepted picks mixed with decoys, and the false share by the reviewer's eye."""

import math
import secrets
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv

from seisbatch.engine.gathering.blocks import ScanResults
from seisbatch.engine.job import Job
from seisbatch.engine.review import items
from seisbatch.engine.review.store import AuditItem, Review
from seisbatch.engine.workspace import staleness
from seisbatch.errors import SeisbatchError
from seisbatch.methods.common import from_records
from seisbatch.methods.protocol import DECOY, Summary
from seisbatch.methods.verdicts import picker_accepted
from seisbatch.methods.viewer import Viewer
from seisbatch.report.page import Section
from seisbatch.report.review import review_page
from seisbatch.report.views import rounded
from seisbatch.storage.files import digest

#: This share of an audit's waveforms are decoys, if the job has so many.
_DECOY_SHARE = 0.25
_NOTE = (
    "Some of these are picks that the job has accepted, and some are decoys, which hold no phase. "
    "Accept one if you believe that its phase arrives at the mark."
)
_EXPLANATION = (
    "The reviewer judged accepted picks, drawn at random and mixed with decoys that were not "
    "marked. One who accepts decoys also lets false picks pass, and the last column allows for "
    "that. A true pick that is too faint for the eye counts as false."
)
_HEADINGS = {
    "phase": "Phase",
    "picks": "Picks judged",
    "false_share": "False by eye",
    "false_share_low": "95% from",
    "false_share_high": "to",
    "false_share_by_decoys": "False by the decoys",
    "decoys": "Decoys judged",
    "decoys_taken": "Decoys accepted",
    "corrected_false_share": "False by eye, corrected",
}


def picker_key(job: Job) -> str:
    """Return a digest of the model and the keys that decide which picks are accepted."""
    rule = job.settings.model_dump(mode="json", include={"gather"})
    return digest(staleness.picks_key(job, staleness.prepare_recipe(job)), rule)


def new_audit(
    scan_results: ScanResults, viewer: Viewer, picks: pd.DataFrame, count: int
) -> tuple[bytes, dict[str, AuditItem]]:
    """Return the page of a new audit of up to `count` waveforms, and what each of those is.

    `picks` are those from which the accepted ones are drawn.
    """
    job = scan_results.job
    accepted = picks[picker_accepted(picks)]
    if not len(accepted):
        raise SeisbatchError(
            "The picker has accepted none of these picks", "There is nothing to audit."
        )
    rng = np.random.default_rng()
    pick_count = min(len(accepted), math.ceil(count * (1 - _DECOY_SHARE)))
    targets = accepted.sample(pick_count, random_state=rng).assign(decoy=False)
    wanted = targets["phase"].value_counts() * _DECOY_SHARE / (1 - _DECOY_SHARE)
    least_scores = accepted.reindex(columns=["phase", "score"]).groupby("phase")["score"].min()
    decoys = _decoys(scan_results, np.ceil(wanted).astype(int), least_scores, rng)
    mixed = pd.concat([targets, *decoys]).sample(frac=1, random_state=rng, ignore_index=True)[
        :count
    ]
    shown = items.with_views(mixed, scan_results, viewer, decoys=True)
    name, picker = secrets.token_hex(4), picker_key(job)
    page_items, answers = [], {}
    for number, row in enumerate(sorted(shown), start=1):
        pick = shown[row].pick
        audit_id = f"audit-{name}-{number}"
        page_items.append(_unmarked(shown[row], audit_id, viewer))
        answers[audit_id] = AuditItem(
            record_id=pick["record_id"], phase=pick["phase"], decoy=pick["decoy"], picker=picker
        )
    page = review_page(
        page_items,
        title=f"Blind audit of {job.name}",
        note=_NOTE,
        storage_key=f"seisbatch-audit-{name}",
        audit=True,
    )
    return page, answers


def _decoys(
    scan_results: ScanResults, wanted: pd.Series, least_scores: pd.Series, rng: np.random.Generator
) -> list[pd.DataFrame]:
    """Return for each phase the `wanted` number of decoys that are most like accepted picks.

    They are drawn from those that score as well as an accepted pick, and then come the next best.
    """
    method = scan_results.job.method
    if not method.defines("decoys"):
        return []
    # Each phase keeps spare decoys, since another phase may take those of the same records.
    best: dict[str, pd.DataFrame] = {}
    for number in range(scan_results.block_count):
        records, picks = scan_results.block(number, decoys=True)
        if not len(picks):
            continue
        picks = method.screen(records, from_records(picks, records, ["distance_deg"]))
        picks = picks[picks["decoy"] & (picks["veto"] == "") & picks["phase"].isin(wanted.index)]
        for phase, decoys in picks.dropna(subset=["score", "time_s"]).groupby("phase"):
            decoys = decoys.assign(
                like_accepted=decoys["score"].clip(upper=least_scores[phase]),
                tie_break=rng.random(len(decoys)),
                of_record=decoys["record_id"].str.partition(DECOY)[0],
            )
            pooled = pd.concat([best[phase], decoys]) if phase in best else decoys
            ranked = pooled.sort_values(["like_accepted", "tie_break"], ascending=False)
            best[phase] = ranked.drop_duplicates("of_record")[: wanted.sum()]
    # Two decoys of one record would show the same main phase or noise, and so betray each other.
    chosen: list[pd.DataFrame] = []
    for phase, decoys in best.items():
        taken = [name for earlier in chosen for name in earlier["of_record"]]
        chosen.append(decoys[~decoys["of_record"].isin(taken)][: wanted[phase]])
    return chosen


def _unmarked(shown: items.Shown, audit_id: str, viewer: Viewer) -> items.Item:
    """Return an item that has nothing but the waveform near the pick, which a decoy also has."""
    view = shown.view
    near = view.waveform.between(*view.focus)
    blind = replace(view, waveform=replace(near, label=""), predicted={}, beside=())
    return {
        "name": {"audit_id": audit_id},
        "title": f"Is this {shown.pick['phase']}?",
        "caption": "",
        "position": rounded(shown.pick["time_s"] if viewer.audits_time else view.expected),
        "view": blind.packed(),
    }


def interval(count: int, total: int) -> tuple[float, float]:
    """Return Clopper and Pearson's 95% interval for the share of `count` in `total`.

    >>> [round(limit, 3) for limit in interval(0, 20)]
    [0.0, 0.168]
    """
    low = betaincinv(count, total - count + 1, 0.025) if count else 0.0
    high = betaincinv(count + 1, total - count, 0.975) if count < total else 1.0
    return float(low), float(high)


def summarise(job: Job, review: Review, false_shares: Mapping[str, float]) -> Summary:
    """Return what the answered audits say, beside the `false_shares` that the decoys give."""
    answered = [item for item in review.audit.values() if item.accepted is not None]
    if not answered:
        return Summary()
    picker = picker_key(job)
    # A waveform that two audits have drawn counts once, with its later answer.
    latest = {
        (item.phase, item.decoy, item.record_id): item.accepted
        for item in answered
        if item.picker == picker
    }
    if not latest:
        return Summary(lines=["The audit was of another model or other keys, and is not counted"])
    answers = pd.DataFrame(list(latest), columns=["phase", "decoy", "record_id"])
    rows = [
        _of_phase(phase, of_phase, false_shares.get(phase, math.nan))
        for phase, of_phase in answers.assign(accepted=list(latest.values())).groupby("phase")
    ]
    lines = [_sentence(row) for row in rows]
    table = pd.DataFrame(rows)[list(_HEADINGS)].round(3).rename(columns=_HEADINGS)
    return Summary(
        values={"audit": {row.pop("phase"): row for row in rows}},
        lines=lines,
        sections=[Section(title="Blind audit", paragraphs=[_EXPLANATION], table=table)],
    )


def _of_phase(phase: str, answers: pd.DataFrame, by_decoys: float) -> dict[str, Any]:
    picks, decoys = (answers.loc[answers["decoy"] == kind, "accepted"] for kind in (False, True))
    rejected, taken = int((~picks).sum()), int(decoys.sum())
    share = rejected / len(picks) if len(picks) else math.nan
    low, high = interval(rejected, len(picks))
    decoys_rejected_share = 1 - taken / len(decoys) if len(decoys) else 0
    corrected = min(share / decoys_rejected_share, 1) if decoys_rejected_share else math.nan
    return {
        "phase": phase,
        "picks": len(picks),
        "rejected": rejected,
        "false_share": share,
        "false_share_low": low,
        "false_share_high": high,
        "false_share_by_decoys": by_decoys,
        "decoys": len(decoys),
        "decoys_taken": taken,
        "corrected_false_share": corrected,
    }


def _sentence(row: Mapping[str, Any]) -> str:
    text = f"Audit of {row['phase']}: no pick was judged"
    if row["picks"]:
        text = (
            f"Audit of {row['phase']}: {row['rejected']:,} of {row['picks']:,} picks are false by "
            f"eye, which is {row['false_share']:.0%} (95% interval {row['false_share_low']:.0%} to "
            f"{row['false_share_high']:.0%})"
        )
    if math.isfinite(row["false_share_by_decoys"]):
        text += f"; the decoys say {row['false_share_by_decoys']:.0%}"
    if not row["decoys"]:
        return f"{text}. No decoy was judged, so the eye is untested"
    text += f". The reviewer accepted {row['decoys_taken']:,} of {row['decoys']:,} decoys"
    if row["decoys_taken"] == row["decoys"]:
        return f"{text}, so this audit says nothing of the picks"
    if row["decoys_taken"] and math.isfinite(row["corrected_false_share"]):
        text += f", and with that allowed for, {row['corrected_false_share']:.0%} are false"
    return text
