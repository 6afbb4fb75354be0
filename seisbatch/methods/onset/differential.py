"""Summarise and map differential times, such as PKiKP less PcP, of records and beams.

The two phases share most of their path through crust and mantle, and the origin time cancels.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seisbatch.earth import geometry
from seisbatch.errors import SeisbatchError
from seisbatch.methods import verdicts
from seisbatch.methods.claims import control_moveout, events_of
from seisbatch.methods.common import from_records
from seisbatch.methods.onset import boundaries, figures, repeats, timing
from seisbatch.methods.onset.arrays import judge, report
from seisbatch.methods.onset.observed import TEMPLATE_VALUES
from seisbatch.methods.onset.settings import JobSettings
from seisbatch.methods.protocol import GatherResults, Summary
from seisbatch.report.page import Plot, Section
from seisbatch.text.tables import read_user_table

_BOUNCE = ["bounce_latitude", "bounce_longitude"]
_TIMES = [
    *("differential_s", "residual_s", "peak_residual_s", "error_s", "correlated_s"),
    *("correlated_residual_s", "correlated_error_s", "correlation", "amplitude_ratio"),
    *("ellipticity_s", "elevation_s", "corrected_residual_s", "corrected_error_s"),
    *("source_depth_s", "total_error_s", "t_star_s"),
]
_PICKED = ["picked_lag_s", "picked_lag_error_s", "peak_lag_s", "predicted_lag_s"]
_CORRELATED = [*judge.LAGS, "correlation", "t_star_s"]
_CORRECTED = ("corrected_residual_s", "corrected_error_s")
#: The mantle alone moves these times by about so much.
_LEAST_MOVEOUT_S = 2.0
#: Times are taken for another arrival's if they keep their lag behind the earlier phase so many
#: times better than they follow the prediction. That needs so many of them.
_BETTER_BY, _MIN_FOR_LAG = 2.0, 3
#: A median depth is given if at least this share of the residuals can be topography.
_MIN_POSSIBLE_SHARE = 2 / 3
#: Sensors that lie this close together record the same coda, and so are one observation.
_ONE_SITE_DEG = 0.03
_PLACE = ["event_id", "measured_depth_km", *_BOUNCE, *boundaries.PATH]
_DEPTH_TITLES = {
    "cmb_depth": "Depth of the core-mantle boundary",
    "outer_core_thickness": "Thickness of the outer core",
}
_CAVEAT = (
    "A depth assumes that the whole corrected residual is caused by topography at the point of "
    "reflection. The residual also holds the mantle's structure along both rays, and any error in "
    "the source's depth and place. The total error includes those, and is shown here. Points of "
    "one event share most of it, so a change between neighbours is better known than any depth."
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
    """Return the accepted picks in windows that no other phase overlaps, and reviewed ones."""
    picks = results.picks
    return picks[picks["accepted"] & ((picks["overlap"] == "") | verdicts.is_reviewed(picks))]


def timed_against_partner(results: GatherResults, job: JobSettings) -> pd.Series:
    """Return which of the `usable` picks count from the second phase already.

    They are those whose window was centred by it, as the reference phase.
    """
    picks = usable(results)
    if job.partner != job.reference or not len(picks):
        return pd.Series(False, picks.index)
    return from_records(picks, results.records, ["reference_residual_s"])[
        "reference_residual_s"
    ].notna()


def _scanned_lags(results: GatherResults, job: JobSettings) -> pd.DataFrame:
    """Return the lags of the picks that are `timed_against_partner`, by record."""
    picks = usable(results)[timed_against_partner(results, job)]
    if not len(picks):
        return pd.DataFrame()
    names = ["reference_residual_s", *TEMPLATE_VALUES]
    values = from_records(picks[["record_id"]], results.records, names)
    matched = timing.by_template(picks, results.records)
    picked_lag_s = picks["offset_s"] - values["reference_residual_s"]
    peak_lag_s = (
        picks["peak_offset_s"] - values["reference_residual_s"] - values["template_peak_lag_s"]
    )
    lags = pd.DataFrame(
        {
            "picked_lag_s": picked_lag_s,
            "picked_lag_error_s": picks["error_s"],
            "peak_lag_s": peak_lag_s,
        }
    )
    of_template = [
        "template_s",
        "template_lag_error_s",
        "template_ratio",
        "template_correlation",
        "t_star_s",
    ]
    lags[_CORRELATED] = values[of_template].where(matched).to_numpy()
    return lags.set_axis(picks["record_id"])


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
    )
    clear = (table.text("overlap") == "") | table.flags("reviewed", default=False)
    both = picks.merge(other[table.flags("accepted", default=True) & clear], on="record_id")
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
    picks = results.picks.set_index("record_id")
    moved_s = verdicts.moved_s(picks)
    for name in ("picked_lag_s", "peak_lag_s"):  # the pairs were picked anew, by the picker
        table[name] = table[name] + moved_s.reindex(table.index)
    table = (
        _scanned_lags(results, job).combine_first(table).reindex(columns=[*_PICKED, *_CORRELATED])
    )
    if gather.differential_with:
        partner, picked = _lags_from_other_job(usable(results), gather.differential_with)
        correlated = table[_CORRELATED]
        if partner != job.partner:  # these were measured against a different phase
            correlated = correlated[:0]
        table = picked.set_index("record_id").join(correlated)
    if results.groups and partner == job.partner:
        members = results.groups["records"].dropna(subset="lag_s").set_index("record_id")
        table = _through_beams(table, members, picks)
    table = (
        table.reindex(columns=[*_PICKED, *_CORRELATED]).astype(float).reset_index(names="record_id")
    )
    # A pick that a reviewer has moved counts by that time, and not by any correlation.
    table.loc[table["record_id"].isin(picks.index[moved_s != 0]), _CORRELATED] = np.nan
    table = table[table["record_id"].isin(picks.index[~verdicts.is_rejected(picks)])]
    table = table.dropna(subset=["picked_lag_s", "lag_s"], how="all")
    return partner, from_records(table, results.records, ["source_file", *_PLACE])


def _through_beams(table: pd.DataFrame, members: pd.DataFrame, picks: pd.DataFrame) -> pd.DataFrame:
    """Return the records' lags, with those that their beams give. All tables are by `record_id`.

    A record's own pick of the earlier phase may be on another cycle than the beam's. So it is used
    only with a later phase that the picker has accepted and timed on that record alone.
    """
    picks = picks.reindex(members.index).dropna(subset="accepted")
    members = members.loc[picks.index]
    moved = verdicts.moved_s(picks) != 0
    by_eye = ~verdicts.picker_accepted(picks) | moved
    aligned = members[judge.LAGS].assign(
        correlation=members["beam_correlation"], t_star_s=members["beam_t_star_s"]
    )
    picked = members[["picked_lag_s", "picked_lag_error_s"]].copy()
    from_beam_s = picks["offset_s"] - members["aligned_offset_s"]
    picked.loc[moved, "picked_lag_s"] = (members["lag_s"] + from_beam_s)[moved]
    table = table.drop(index=picks.index[by_eye], errors="ignore")
    table = picked[picks["timed_by"] == timing.BY_BEAM].combine_first(table)
    return aligned.combine_first(table).combine_first(picked)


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
        beams = beams[beams["paired"]]
        beams_trusted = verdicts.is_reviewed(beams) | tally.beats_decoys | (not tally.decoy_windows)
        beams = beams.reindex(columns=["beam_id", *_PLACE, *_PICKED, *_CORRELATED])
        if not records_trusted:  # then only the aligned records of trusted beams count
            members = results.groups["records"].dropna(subset="lag_s")
            aligned = members["record_id"][members["beam_id"].isin(beams["beam_id"][beams_trusted])]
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
    paragraphs = [f"{part.lines[0]}." for part in parts]
    if plots:
        paragraphs.append(_CAVEAT)
    section = Section(title="Differential times", paragraphs=paragraphs, plots=plots)
    return replace(joined, sections=[section, *(part for part in joined.sections if part.title)])


def refuted(results: GatherResults) -> bool:
    """Return whether the records' differential times have shown the picks to be another arrival."""
    outcomes = results.controls.outcomes
    return any(
        outcome.failed
        for claim, outcome in outcomes.items()
        if claim.endswith(" of records") and not claim.startswith("map")
    )


def _why_refuted(table: pd.DataFrame, claim: str, results: GatherResults) -> str:
    """Test that the times follow their distances, as a second event's would not.

    Returns:
        The reason if they do not, or else empty text.
    """
    predicted_s = (table["differential_s"] - table["residual_s"]).fillna(
        table["correlated_s"] - table["correlated_residual_s"]
    )
    residual_s = table["corrected_residual_s"]
    observed_s = predicted_s + residual_s
    outcome = control_moveout(
        results,
        claim,
        observed_s.to_numpy(float),
        predicted_s.to_numpy(float),
        events=events_of(table),
        least_change_s=_LEAST_MOVEOUT_S,
    )
    if outcome.failed:
        return results.controls.explain(outcome)

    def scatter_s(times_s: pd.Series) -> float:
        return (times_s - times_s.groupby(events_of(table)).transform("median")).abs().mean()

    # The search keeps such an arrival only where it is near its time, so shuffles may miss it.
    spread = (
        scatter_s(predicted_s) > 0.25 and table["event_id"].value_counts().max() >= _MIN_FOR_LAG
    )
    if spread and _BETTER_BY * scatter_s(observed_s) < scatter_s(residual_s):
        results.controls.explain(results.controls.keep(replace(outcome, verdict="failed")))
        return (
            "they keep their time after the earlier phase, as a second event or a depth phase does"
        )
    return ""


def _why_none(noun: str, partner: str, job: JobSettings, results: GatherResults) -> str:
    """Return the line that says why no record, or no beam, has a differential time."""
    phase = job.prepare.phase
    if noun == "beams":
        accepted = clear = int(results.groups["beams"]["accepted"].sum())
    else:
        accepted, clear = int(results.picks["accepted"].sum()), len(usable(results))
    reason = (
        f"{partner or 'the other phase'} is missing or declined on those with an accepted {phase}"
    )
    if not accepted:
        reason = f"none has an accepted {phase}"
    elif not clear:
        reason = f"another predicted phase overlaps the window of every accepted {phase}"
    return f"No {noun[:-1]} has a differential time: {reason}"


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
        return Summary(
            values={name: {"phases": "", "count": 0}},
            lines=[_why_none(noun, partner, job, results)],
            tables={name: pd.DataFrame(columns=columns)},
        )
    phases, table = boundaries.differential(
        table, job.prepare.phase, partner, job.prepare.model, job
    )
    depths = [depth for depth in _DEPTH_TITLES if f"{depth}_km" in table]
    columns += [f"{depth}{end}_km" for depth in depths for end in ("", "_error", "_total_error")]
    shown = table[table["corrected_residual_s"].notna() & trusted]
    values: dict[str, Any] = {"phases": phases, "count": len(table)}
    line = f"{phases}: {len(table):,} {noun}"
    parts = []
    if not len(shown):
        line += "; they cannot be told from decoys, and give no median or map"
    elif _is_one_site(shown):
        line += "; they give no median or map, since one site is a single observation"
    elif reason := _why_refuted(shown, f"{phases} of {noun}", results):
        line += f"; they give no median or map, since {reason}"
        table.loc[:, [column for column in columns if column.startswith(tuple(depths))]] = np.nan
    else:
        values["median_residual_s"] = shown["residual_s"].median()
        values["median_corrected_residual_s"] = shown["corrected_residual_s"].median()
        line += f", median residual {values['median_corrected_residual_s']:.2f} s"
        for depth in depths:
            depth_values, phrase = _median_depth(shown, depth, job)
            values |= depth_values
            line += f"; {phrase}"
        mapped = [depth for depth in depths if np.isfinite(values[f"median_{depth}_km"])]
        plots = _plots(name, f"{phases} of {noun}", shown, mapped, job, results)
        parts = [Summary(sections=[Section(title="", plots=plots)])]
        if noun == "records":
            parts.append(repeats.summarise(shown, phases))
    of_table = Summary(values={name: values}, lines=[line], tables={name: table[columns]})
    return Summary.join("", [of_table, *parts])


def _is_one_site(times: pd.DataFrame) -> bool:
    """Return whether several times are all of one event, at sensors that lie side by side."""
    if len(times) < 2 or times["event_id"].nunique() > 1:
        return False
    source = geometry.unit_vectors(times["source_latitude_deg"], times["source_longitude_deg"])
    sensors = geometry.travel(source, times["azimuth_deg"], times["distance_deg"])
    return bool(geometry.distance_deg(sensors, sensors[0]).max() < _ONE_SITE_DEG)


def _median_depth(
    shown: pd.DataFrame, depth: str, job: JobSettings
) -> tuple[dict[str, float], str]:
    """Return the median of one kind of depth with its total error, and a phrase that gives both."""
    possible = shown[f"{depth}_km"].notna()
    median_km, error_km = shown[[f"{depth}_km", f"{depth}_total_error_km"]].median()
    title = _DEPTH_TITLES[depth][0].lower() + _DEPTH_TITLES[depth][1:]
    phrase = f"{title} {median_km:,.0f} ± {error_km:.0f} km"
    if possible.mean() < _MIN_POSSIBLE_SHARE:
        median_km = error_km = np.nan
        phrase = (
            f"no {title}, since {(~possible).sum():,} of the residuals would need over "
            f"{job.gather.max_topography_km:g} km of topography"
        )
    return {f"median_{depth}_km": median_km, f"{depth}_total_error_km": error_km}, phrase


def _plots(
    name: str,
    claim: str,
    shown: pd.DataFrame,
    depths: list[str],
    job: JobSettings,
    results: GatherResults,
) -> list[Plot]:
    """Return the figure of the residuals, and the maps if they pass their control."""
    stem = name.replace("_", "-")
    phases, _, noun = claim.partition(" of ")
    caption = f"{claim} less its prediction, corrected for ellipticity and elevation."
    plots = [Plot(stem, caption, partial(figures.residuals, shown, "corrected_residual_s"))]
    if figures.has_pattern(results, f"map of {claim}", shown, *_CORRECTED):
        false_share = results.false_shares.get(job.prepare.phase, np.nan)
        title = f"{phases} residual of {noun}"
        plots += figures.residual_map(
            f"map-{stem}", shown, _CORRECTED[0], title, _CORRECTED[1], false_share
        )
        for depth in depths:
            file = f"map-{depth.replace('_', '-')}-{noun}"
            title = f"{_DEPTH_TITLES[depth]}, from {noun}"
            with_total = shown.assign(**{f"{depth}_error_km": shown[f"{depth}_total_error_km"]})
            plots += figures.depth_map(file, with_total, depth, title, false_share)
    return plots
