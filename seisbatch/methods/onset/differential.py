"""Differential times, such as PKiKP less PcP, for records and beams, and the maps made of them.

The two phases share most of their path through crust and mantle, and the origin time cancels.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seisbatch.errors import SeisbatchError
from seisbatch.methods.claims import control_moveout, events_of
from seisbatch.methods.common import from_records
from seisbatch.methods.onset import boundaries, figures
from seisbatch.methods.onset.arrays import judge, report
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import GatherResults, Outcome, Summary
from seisbatch.report.page import Plot, Section
from seisbatch.text.tables import read_user_table

_PLACE = ["distance_deg", "bounce_latitude", "bounce_longitude"]
_TIMES = [
    *("differential_s", "residual_s", "peak_residual_s", "error_s", "correlated_s"),
    *("correlated_residual_s", "correlated_error_s", "correlation", "amplitude_ratio"),
    *("ellipticity_s", "elevation_s", "corrected_residual_s", "corrected_error_s"),
]
_PICKED = ["picked_lag_s", "picked_lag_error_s", "peak_lag_s", "predicted_lag_s"]
_CORRELATED = [*judge.LAGS, "correlation"]
_CORRECTED = ("corrected_residual_s", "corrected_error_s")
#: The mantle alone moves these times by about so much.
_LEAST_MOVEOUT_S = 2.0
_DEPTHS = {
    "cmb_depth": "Depth of the core-mantle boundary",
    "outer_core_thickness": "Thickness of the outer core",
}
_CAVEAT = (
    "A depth takes the whole corrected residual for topography at the point of reflection. The "
    "residual also holds the mantle's structure along both rays, which is often a second or more, "
    "and any error in the source's depth and place. The stated errors are those of the timing "
    "alone. So trust a change between neighbouring points of one event more than any one depth."
)


def picks_path(out: Path) -> Path:
    path = out.expanduser() / "picks.csv" if out.expanduser().is_dir() else out.expanduser()
    if not path.is_file():
        raise SeisbatchError(
            f"gather.differential_with: there is no {path}", "Run the other phase's job first."
        )
    return path


def usable(results: GatherResults) -> pd.DataFrame:
    """The accepted picks in windows that nothing overlaps."""
    picks = results.picks
    return picks[picks["accepted"] & (picks["overlap"] == "")]


def _of_other_job(picks: pd.DataFrame, out: Path) -> tuple[str, pd.DataFrame]:
    """Its phase, and the lags of those `picks` whose record has it accepted and not overlapped."""
    table = read_user_table(picks_path(out), ["record_id", "phase", "peak_time", "accepted"])
    other = pd.DataFrame(
        {
            "record_id": table.text("record_id"),
            "other_phase": table.text("phase"),
            "other_ns": table.times_ns("peak_time"),
            "other_s": table.numbers("offset_s"),
            "other_peak_s": table.numbers("peak_offset_s"),
            "other_error_s": table.numbers("error_s"),
        }
    )[table.flags("accepted", default=True) & (table.text("overlap") == "")]
    both = picks.merge(other, on="record_id")
    if (both["phase"] == both["other_phase"]).any():
        raise SeisbatchError(
            f"{table.path} holds this job's own phase", "Give the OUT of another phase's job."
        )
    peak_ns = pd.to_datetime(both["peak_time"]).dt.as_unit("ns").astype(np.int64)
    peak_lag_s = both["peak_offset_s"] - both["other_peak_s"]
    return next(iter(both["other_phase"]), ""), both[["record_id"]].assign(
        picked_lag_s=both["offset_s"] - both["other_s"],
        picked_lag_error_s=np.hypot(both["error_s"], both["other_error_s"]),
        peak_lag_s=peak_lag_s,
        predicted_lag_s=(peak_ns - both["other_ns"]) / 1e9 - peak_lag_s,
    )


def _of_records(results: GatherResults, job: JobSettings) -> tuple[str, pd.DataFrame]:
    """The partner, and the lags. Those from a beam overrule those of a record by itself."""
    gather, partner = job.gather, job.partner or ""
    pairs = pd.DataFrame(results.combined.get("pairs", {}))
    table = pairs.reindex(columns=["record_id", *_PICKED, *_CORRELATED]).set_index("record_id")
    if len(pairs):
        clear = (pairs["partner_probability"] >= gather.min_probability) | (
            pairs["partner_quality"] >= gather.min_sta_lta
        )
        table = table[(clear & (pairs["partner_veto"] == "")).to_numpy()]
    if gather.differential_with:
        partner, picked = _of_other_job(usable(results), gather.differential_with)
        table = picked.set_index("record_id").join(
            table[_CORRELATED][: None if partner == job.partner else 0]
        )
    if results.groups and partner == job.partner:
        members = results.groups["records"].dropna(subset="lag_s").set_index("record_id")
        aligned = members[judge.LAGS].assign(correlation=members["beam_correlation"])
        table = aligned.combine_first(table)
    table = (
        table.reindex(columns=[*_PICKED, *_CORRELATED]).astype(float).reset_index(names="record_id")
    )
    table = table[table["record_id"].isin(results.picks["record_id"])]
    return partner, from_records(
        table, results.records, ["source_file", "event_id", *_PLACE[1:], *boundaries.PATH]
    )


def summarise(results: GatherResults, job: JobSettings) -> Summary:
    if not job.partner and not job.gather.differential_with:
        return Summary()
    partner, records = _of_records(results, job)
    believed: bool | pd.Series = all(results.beats_decoys.values())
    parts = []
    if results.groups and job.partner:
        beams, counted = results.groups["beams"], report.tally(results, job)
        beams = beams[beams["paired"]].reindex(
            columns=["beam_id", "event_id", *_PLACE[1:], *boundaries.PATH, *_PICKED, *_CORRELATED]
        )
        trusted = counted.better or not counted.decoy_windows
        if trusted and not believed:  # then only the aligned records count
            aligned = results.groups["records"].dropna(subset="lag_s")["record_id"]
            believed = records["record_id"].isin(aligned)
        of_beams = replace(results, false_shares={job.prepare.phase: counted.false_share})
        parts = [_part("beam_differential", "beams", beams, job.partner, trusted, job, of_beams)]
    parts.insert(0, _part("differential", "records", records, partner, believed, job, results))
    whole = Summary.join("", parts)
    plots = [plot for section in whole.sections for plot in section.plots]
    paragraphs = [*(f"{line}." for line in whole.lines), *[_CAVEAT] * bool(plots)]
    section = Section(title="Differential times", paragraphs=paragraphs, plots=plots)
    return Summary(values=whole.values, lines=whole.lines, tables=whole.tables, sections=[section])


def _control(table: pd.DataFrame, claim: str, results: GatherResults) -> Outcome:
    """Test that the differential times follow their distances, as a second event's would not."""
    predicted_s = (table["differential_s"] - table["residual_s"]).fillna(
        table["correlated_s"] - table["correlated_residual_s"]
    )
    return control_moveout(
        results,
        claim,
        (predicted_s + table["corrected_residual_s"]).to_numpy(float),
        predicted_s.to_numpy(float),
        events=events_of(table),
        least_change_s=_LEAST_MOVEOUT_S,
    )


def _part(
    name: str,
    noun: str,
    table: pd.DataFrame,
    partner: str,
    trusted: bool | pd.Series,
    job: JobSettings,
    results: GatherResults,
) -> Summary:
    """Only `trusted` rows go into a median or a map, and only if they pass their controls."""
    kept = [*(["beam_id"] if noun == "beams" else ["record_id", "source_file"]), *_PLACE, *_TIMES]
    if not len(table):
        line = f"No {noun[:-1]} has both phases accepted"
        empty = pd.DataFrame(columns=kept)
        return Summary(
            values={name: {"phases": "", "count": 0}}, lines=[line], tables={name: empty}
        )
    phases, table = boundaries.differential(table, job.prepare.phase, partner, job.prepare.model)
    depths = [own for own in _DEPTHS if f"{own}_km" in table]
    shown = table[table["corrected_residual_s"].notna() & trusted]
    table = table[[*kept, *(f"{own}{end}" for own in depths for end in ("_km", "_error_km"))]]
    values: dict[str, Any] = {"phases": phases, "count": len(table)}
    line, plots = f"{phases}: {len(table):,} {noun}", []
    moveout = _control(shown, f"{phases} of {noun}", results) if len(shown) else None
    if moveout and moveout.failed:
        line += f"; they give no median or map, since {results.controls.explain(moveout)}"
    elif moveout:
        values["median_residual_s"] = shown["residual_s"].median()
        median_s = values["median_corrected_residual_s"] = shown["corrected_residual_s"].median()
        line += f", median residual {median_s:.2f} s"
        stem = name.replace("_", "-")
        caption = (
            f"{phases} of {noun} less its prediction, corrected for ellipticity and elevation."
        )
        plots = [Plot(stem, caption, partial(figures.residuals, shown, "corrected_residual_s"))]
        values |= {f"median_{depth}_km": shown[f"{depth}_km"].median() for depth in depths}
        if figures.has_pattern(results, f"map of {phases} of {noun}", shown, *_CORRECTED):
            false_share = results.false_shares.get(job.prepare.phase, np.nan)
            title = f"{phases} residual of {noun}"
            plots += figures.residual_map(
                f"map-{stem}", shown, _CORRECTED[0], title, _CORRECTED[1], false_share
            )
            for depth in depths:
                file, title = (
                    f"map-{depth.replace('_', '-')}-{noun}",
                    f"{_DEPTHS[depth]}, from {noun}",
                )
                plots += figures.depth_map(file, shown, depth, title, false_share)
    else:
        line += "; they cannot be told from decoys, and give no median or map"
    return Summary(
        values={name: values},
        lines=[line],
        tables={name: table},
        sections=[Section(title="", plots=plots)],
    )
