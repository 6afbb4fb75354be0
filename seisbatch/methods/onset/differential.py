"""Summarise and map differential times, such as PKiKP less PcP, of records and beams.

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

_BOUNCE = ["bounce_latitude", "bounce_longitude"]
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
_DEPTH_TITLES = {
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
    """Return the path of another job's picks, given its OUT or the file itself. It must exist."""
    path = out.expanduser() / "picks.csv" if out.expanduser().is_dir() else out.expanduser()
    if not path.is_file():
        raise SeisbatchError(
            f"gather.differential_with: there is no {path}", "Run the other phase's job first."
        )
    return path


def usable(results: GatherResults) -> pd.DataFrame:
    """Return the accepted picks in windows that no other phase overlaps."""
    picks = results.picks
    return picks[picks["accepted"] & (picks["overlap"] == "")]


def _lags_from_other_job(picks: pd.DataFrame, out: Path) -> tuple[str, pd.DataFrame]:
    """Return the phase of the job in `out`, and the lags of `picks` behind that job's picks.

    Only records count in which the other phase is accepted and not overlapped.
    """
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


def _record_lags(results: GatherResults, job: JobSettings) -> tuple[str, pd.DataFrame]:
    """Return the second phase, and each record's lags.

    Lags that were measured through a beam replace those of the record by itself.
    """
    gather = job.gather
    partner = job.partner or ""
    pairs = pd.DataFrame(results.combined.get("pairs", {}))
    table = pairs.reindex(columns=["record_id", *_PICKED, *_CORRELATED]).set_index("record_id")
    if len(pairs):
        strong = (pairs["partner_probability"] >= gather.min_probability) | (
            pairs["partner_quality"] >= gather.min_sta_lta
        )
        table = table[(strong & (pairs["partner_veto"] == "")).to_numpy()]
    if gather.differential_with:
        partner, picked = _lags_from_other_job(usable(results), gather.differential_with)
        correlated = table[_CORRELATED]
        if partner != job.partner:  # these were measured against a different phase
            correlated = correlated[:0]
        table = picked.set_index("record_id").join(correlated)
    if results.groups and partner == job.partner:
        members = results.groups["records"].dropna(subset="lag_s").set_index("record_id")
        aligned = members[judge.LAGS].assign(correlation=members["beam_correlation"])
        table = aligned.combine_first(table)
    table = (
        table.reindex(columns=[*_PICKED, *_CORRELATED]).astype(float).reset_index(names="record_id")
    )
    table = table[table["record_id"].isin(results.picks["record_id"])]
    return partner, from_records(
        table, results.records, ["source_file", "event_id", *_BOUNCE, *boundaries.PATH]
    )


def summarise(results: GatherResults, job: JobSettings) -> Summary:
    """Return the differential times of records and beams, with their medians and figures."""
    if not job.partner and not job.gather.differential_with:
        return Summary()
    partner, records = _record_lags(results, job)
    records_trusted: bool | pd.Series = all(results.beats_decoys.values())
    parts = []
    if results.groups and job.partner:
        beams = results.groups["beams"]
        tally = report.tally(results, job)
        beams = beams[beams["paired"]].reindex(
            columns=["beam_id", "event_id", *_BOUNCE, *boundaries.PATH, *_PICKED, *_CORRELATED]
        )
        beams_trusted = tally.beats_decoys or not tally.decoy_windows
        if beams_trusted and not records_trusted:  # then only the aligned records count
            aligned = results.groups["records"].dropna(subset="lag_s")["record_id"]
            records_trusted = records["record_id"].isin(aligned)
        beam_results = replace(results, false_shares={job.prepare.phase: tally.false_share})
        parts = [
            _summarise_lags(
                "beam_differential", "beams", beams, job.partner, beams_trusted, job, beam_results
            )
        ]
    parts.insert(
        0,
        _summarise_lags("differential", "records", records, partner, records_trusted, job, results),
    )
    joined = Summary.join("", parts)
    plots = [plot for section in joined.sections for plot in section.plots]
    paragraphs = [f"{line}." for line in joined.lines]
    if plots:
        paragraphs.append(_CAVEAT)
    section = Section(title="Differential times", paragraphs=paragraphs, plots=plots)
    return Summary(
        values=joined.values, lines=joined.lines, tables=joined.tables, sections=[section]
    )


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


def _summarise_lags(
    name: str,
    noun: str,
    table: pd.DataFrame,
    partner: str,
    trusted: bool | pd.Series,
    job: JobSettings,
    results: GatherResults,
) -> Summary:
    """Return the summary of one table of lags. `noun` says whether of "records" or of "beams".

    Only `trusted` rows go into a median or a map, and only if they pass their controls.
    """
    id_columns = ["beam_id"] if noun == "beams" else ["record_id", "source_file"]
    columns = [*id_columns, "distance_deg", *_BOUNCE, *_TIMES]
    if not len(table):
        line = f"No {noun[:-1]} has both phases accepted"
        empty = pd.DataFrame(columns=columns)
        return Summary(
            values={name: {"phases": "", "count": 0}}, lines=[line], tables={name: empty}
        )
    phases, table = boundaries.differential(table, job.prepare.phase, partner, job.prepare.model)
    depths = [depth for depth in _DEPTH_TITLES if f"{depth}_km" in table]
    shown = table[table["corrected_residual_s"].notna() & trusted]
    for depth in depths:
        columns += [f"{depth}_km", f"{depth}_error_km"]
    table = table[columns]
    values: dict[str, Any] = {"phases": phases, "count": len(table)}
    line = f"{phases}: {len(table):,} {noun}"
    plots = []
    moveout = _control(shown, f"{phases} of {noun}", results) if len(shown) else None
    if moveout and moveout.failed:
        line += f"; they give no median or map, since {results.controls.explain(moveout)}"
    elif moveout:
        values["median_residual_s"] = shown["residual_s"].median()
        median_s = shown["corrected_residual_s"].median()
        values["median_corrected_residual_s"] = median_s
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
                file = f"map-{depth.replace('_', '-')}-{noun}"
                title = f"{_DEPTH_TITLES[depth]}, from {noun}"
                plots += figures.depth_map(file, shown, depth, title, false_share)
    else:
        line += "; they cannot be told from decoys, and give no median or map"
    return Summary(
        values={name: values},
        lines=[line],
        tables={name: table},
        sections=[Section(title="", plots=plots)],
    )
