"""Tables of caps as maps and as grids: of single records and of stacks, corrected and not."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from seisbatch.earth import geometry
from seisbatch.methods.claims import MapReliability, control_pattern, events_of
from seisbatch.methods.protocol import GatherResults, Outcome, Summary
from seisbatch.methods.ss.imaging.binning import DEFAULT_CAP_DEG
from seisbatch.methods.ss.physics.depths import Depths
from seisbatch.methods.ss.report import topography
from seisbatch.methods.ss.report.volume import REACH
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.report.grids import global_grid
from seisbatch.report.maps import Layer, world_maps
from seisbatch.report.page import Plot, Section

_NOTE = (
    "Red is what heat does: a deep 410, a shallow 660, a thin zone. Plain grey has no data, and "
    "hatched grey has data that do not resolve the depth. Depths are against {model}. "
    "The colours span at least twice the usual error to either side. Each map is also a NetCDF "
    "grid in the folder grids."
)
_NOTHING = "There is no map, since no cap has a depth. The verdict says why."
_BOUNCE = ["bounce_latitude", "bounce_longitude"]
#: Places this close together should show about the same topography.
_NEIGHBOURS_DEG = 20.0
_ERRORS = (
    *(("s410s", "s"), ("depth_410", "km")),
    *(("s660s", "s"), ("depth_660", "km"), ("thickness", "km")),
)


def variants(picks: pd.DataFrame) -> Iterator[tuple[bool, pd.DataFrame]]:
    """The picks as measured and then, if they have corrections, corrected."""
    yield False, picks
    if (known := picks["correction_s"].notna()).any():
        shift_s = picks["correction_s"] + picks.reindex(columns=["resonance_s"])[
            "resonance_s"
        ].fillna(0)
        yield True, picks[known].assign(offset_s=(picks["offset_s"] + shift_s)[known])


def of_records(picks: pd.DataFrame, settings: JobSettings) -> pd.DataFrame:
    return pd.concat(
        topography.caps_of_records(
            own, settings.gather.map_cap_deg, Depths.of(settings, corrected=corrected)
        ).assign(corrected=corrected)
        for corrected, own in variants(picks)
    )


def of_stacks(stacks: pd.DataFrame, picks: pd.DataFrame, settings: JobSettings) -> pd.DataFrame:
    """A stack is `corrected` if its records were; a ready-made one's picks may be so afterwards."""
    stacks = stacks.fillna({"cap_deg": DEFAULT_CAP_DEG})
    return pd.concat(
        topography.caps_of_stacks(
            group, own, Depths.of(settings, corrected=before or after)
        ).assign(corrected=before or after)
        for after, own in variants(picks)
        for (before, _), group in stacks.groupby(["corrected", "cap_deg"])
    )


def control_places(
    picks: pd.DataFrame, claim: str, results: GatherResults, settings: JobSettings
) -> Outcome:
    """Test the pattern of the named picks, with one row for each record or ready-made stack."""
    picks = picks.dropna(subset=_BOUNCE).drop_duplicates(["record_id", "phase"])
    firsts = picks.drop_duplicates("record_id").set_index("record_id")
    places, events = (
        firsts[_BOUNCE],
        events_of(firsts[firsts["kind"] != "stack"].reindex(firsts.index)),
    )
    times_s, errors_s = np.full((2, len(places), 2), np.nan)
    for number, phase in enumerate(settings.family.named):
        named = picks[picks["phase"] == phase]
        rows = places.index.get_indexer(named["record_id"])
        times_s[rows, number] = topography.reduced_s(named, phase, settings.gather.model)
        errors_s[rows, number] = named["error_s"]
    return control_pattern(results, claim, places, times_s, errors_s, _NEIGHBOURS_DEG, events)


def draw(
    table: pd.DataFrame,
    source: str,
    settings: JobSettings,
    false_picks: float = np.nan,
    pattern: Outcome | None = None,
    events: int | None = None,
) -> Summary:
    """Draw the maps of `records` or `stacks`, unless the control of their `pattern` has failed.

    Those of the job's own stacks have q-values, and the others the share of `false_picks`. No map
    has more independent regions than `events`.
    """
    title = "Maps of single records" if source == "records" else "Maps of stacks"
    if pattern and pattern.failed:
        note = f"There is no map, since {pattern.reason}."
        return Summary(sections=[Section(title=title, paragraphs=[note])])
    plots, files, doubts = [], {}, {}
    placed = table.dropna(subset=["latitude", "longitude"])
    for (radius, corrected), own in placed.groupby(["cap_deg", "corrected"]):
        if own[["s410s_s", "s660s_s"]].isna().all(axis=None):
            continue
        name = f"{source}-{radius:g}" + "-corrected" * bool(corrected)
        state = "corrected for crust and mantle" if corrected else "not corrected here"
        what = (
            "Medians of the single records' picks" if source == "records" else "Picks on the stacks"
        )
        points = geometry.unit_vectors(own["latitude"], own["longitude"])
        reach_deg = radius * (0.4 if source == "records" else REACH)
        layers = _layers(
            own, "Picks in each cap" if source == "records" else "Records in each cap", settings
        )
        doubt = _doubt(own, radius, false_picks)
        if events is not None:
            doubt = replace(doubt, independent_regions=min(doubt.independent_regions, events))
        doubts[name] = doubt.values()
        caption = f"{what} in caps of {radius:g}°, {state}. {doubt.sentence}"
        drawing = partial(world_maps, points, reach_deg, layers, doubt.sentence)
        plots.append(Plot(f"map-{name}", caption, drawing, len(layers)))
        names = ["thickness_km", *own.filter(regex="(_km|_s|count)$").columns]
        values = {n: (own[n].to_numpy(float), n.rpartition("_")[2]) for n in names}
        values |= {
            n: (own[n].to_numpy(float), settings.family.main)
            for n in own.filter(regex="^amplitude_")
        }
        files[f"grids/{name}.nc"] = global_grid(f"seisbatch {name}", points, reach_deg, values)
    model, other = (Depths.of(settings, corrected=own).name for own in (False, True))
    model += f", and corrected ones against {other}" * (other != model)
    note = _NOTE.format(model=model) if plots else _NOTHING
    section = Section(title=title, paragraphs=[note], plots=plots)
    return Summary(values={f"maps_of_{source}": doubts}, files=files, sections=[section])


def _doubt(table: pd.DataFrame, radius_deg: float, false_picks: float) -> MapReliability:
    """Caps are independent if they do not overlap."""
    table = table.reindex(columns=table.columns.union(["s410s_q_value", "s660s_q_value"]))
    q_values = [table[f"{name}_q_value"][table[f"{name}_s"].notna()] for name in ("s410s", "s660s")]
    highest = pd.concat(q_values).max()
    resolved = table.dropna(subset=["s410s_s", "s660s_s"], how="all")
    share = false_picks if np.isnan(highest) else highest
    return MapReliability.of(resolved[["latitude", "longitude"]], 2 * radius_deg, share)


def _layers(table: pd.DataFrame, counted: str, settings: JobSettings) -> list[Layer]:
    def column(name: str) -> np.ndarray:
        return table[name].to_numpy(float)

    def from_zero(title: str, label: str, name: str) -> Layer:
        top = np.nanpercentile(column(name), 95)
        return Layer(
            title=title, label=label, values=column(name), colours="viridis", limits=(0, top or 1)
        )

    main, (upper, lower) = settings.family.main, settings.family.named
    layers = [
        Layer(title=f"{upper} − {main} at 125°", label="s", values=column("s410s_s")),
        Layer(title="Depth of the 410", label="km", values=column("depth_410_km"), colours="vik"),
        Layer(
            title=f"{lower} − {main} at 125°", label="s", values=column("s660s_s"), colours="vik"
        ),
        Layer(title="Depth of the 660", label="km", values=column("depth_660_km")),
        Layer(title=f"{upper} − {lower}", label="s", values=column("s410s_s") - column("s660s_s")),
        Layer(title="Thickness of the transition zone", label="km", values=column("thickness_km")),
    ]
    errors = [column(f"{name}_error_{unit}") for name, unit in _ERRORS]
    errors.insert(4, np.hypot(errors[0], errors[2]))
    layers = [
        replace(layer, least={"s": 2, "km": 5}[layer.label], errors=error)
        for layer, error in zip(layers, errors, strict=True)
    ]
    for title, label, name in (
        (counted, "count", "count"),
        ("Error of the thickness", "km", "thickness_error_km"),
    ):
        if table[name].notna().any():
            layers.append(from_zero(title, label, name))
    for name, limits in (topography.OTHERS_KM | settings.reflectors.ranges_km).items():
        if (depth := f"depth_{name}_km") in table and table[depth].notna().any():
            title = f"{name}: depth"
            layers.append(
                Layer(
                    title=title, label="km", values=column(depth), colours="viridis", limits=limits
                )
            )
            if (amplitude := f"amplitude_{name}") in table:
                values, title = 100 * column(amplitude), f"{name}: amplitude and sign"
                layers.append(
                    Layer(
                        title=title,
                        label=f"% of {main}",
                        values=values,
                        colours="vik",
                        limits=(-4, 4),
                    )
                )
    return layers
