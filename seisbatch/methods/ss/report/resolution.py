"""The report's resolution test. `seisbatch.methods.ss.imaging.resolution` makes it."""

from functools import partial

import numpy as np
import pandas as pd

from seisbatch.earth import geometry
from seisbatch.methods.protocol import Summary
from seisbatch.methods.ss.imaging.resolution import HEIGHT, RELIEF_KM, relief_km, square_deg
from seisbatch.methods.ss.report.volume import REACH
from seisbatch.methods.ss.settings import JobSettings
from seisbatch.report.maps import Layer, world_maps
from seisbatch.report.page import Plot, Section

_NOTE = (
    "A checkerboard of ±{relief:g} km is planted on the 410, with a precursor of {height:.0%}, at "
    "these records' own bounce points. It is stacked with their weights, added to their own "
    "scrambled noise, and picked and judged as the real stacks are. Do not read a feature of this "
    "size from the maps where the checkerboard does not come back."
)
_HEADINGS = ["Cap (°)", "Squares (°)", "Stacks", "Resolved", "RMS error (km)", "Correlation"]


def summarise(stacks: pd.DataFrame, settings: JobSettings) -> Summary:
    """Return the table and the maps of the resolution test, from the rows of stacks.csv."""
    if "resampled" not in stacks:
        return Summary()
    rows, plots = [], []
    tested = stacks[stacks["resampled"].notna() & ~stacks["corrected"]]
    for radius, of_size in tested.groupby("cap_deg"):
        place = of_size["latitude"].to_numpy(), of_size["longitude"].to_numpy()
        planted = relief_km(*place, radius)
        recovered = of_size["test_relief_km"].to_numpy(float)
        resolved = np.isfinite(recovered)
        varies = resolved.sum() > 2 and planted[resolved].std() > 0.01
        correlation = (
            np.corrcoef(planted[resolved], recovered[resolved])[0, 1] if varies else np.nan
        )
        rows.append(
            {
                "cap_deg": radius,
                "square_deg": square_deg(radius),
                "stacks": len(of_size),
                "resolved": int(resolved.sum()),
                "rms_error_km": pd.Series(recovered - planted).pow(2).mean() ** 0.5,
                "correlation": correlation,
            }
        )
        layers = [
            Layer(
                title=title,
                label="km",
                values=values,
                colours="vik",
                limits=(-RELIEF_KM, RELIEF_KM),
            )
            for title, values in (("Planted", planted), ("Recovered", recovered))
        ]
        draw = partial(world_maps, geometry.unit_vectors(*place), REACH * radius, layers)
        if resolved.any():
            plots.append(Plot(f"resolution-{radius:g}", f"Caps of {radius:g}°.", draw))
    note = _NOTE.format(relief=RELIEF_KM, height=HEIGHT[settings.family.wave])
    table = pd.DataFrame(rows).set_axis(_HEADINGS, axis=1)
    section = Section(title="Resolution test", paragraphs=[note], table=table, plots=plots)
    return Summary(values={"resolution": rows}, sections=[section])
