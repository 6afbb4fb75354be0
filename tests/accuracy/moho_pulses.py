"""Surveys of pulses whose times in a uniform crust follow from Pythagoras."""

import numpy as np

from seisbatch.core.times import after
from seisbatch.earth.paths import KM_PER_DEG
from seisbatch.synthetic import scene
from tests import harness
from tests.accuracy import spoiled
from tests.accuracy.moho_depths import RIGHT_KM, imaged
from tests.harness import Measures

VP, PN = 6.3, 8.0
TIME_S = np.arange(-200, 560) / 40
KEYS = ["crust.tops_km=[0, 32]", f"crust.vp_km_s=[{VP}, {PN}]", "cells.radii_km=[300]"]


def pulse(at_s):
    return np.sin(2 * np.pi * 4 * (TIME_S - at_s)) * np.exp(-(((TIME_S - at_s - 0.06) / 0.1) ** 2))


def survey(moho_km, *, events=6, stations=15, span_km=(50, 190), longitude=20.0, seed=0, **truth):
    """Return records with P, a larger sP, PmP and coda in noise.

    `truth` may set `vp`, the sizes `p`, `pmp`, `spmp` and `coda`, and the one `source_km` of all
    events.
    """
    rng, vp = np.random.default_rng(seed), truth.get("vp", VP)
    records = []
    for _ in range(events):
        depth_km = truth.get("source_km", rng.uniform(4, 14))
        event = scene.draw_event(rng, depth_km, 3, (10.0, longitude))
        legs_km = 2 * moho_km - depth_km
        sp_s = depth_km * np.sqrt(1.73**2 - 1) / vp
        spmp_s = depth_km * (np.sqrt((1.73 / vp) ** 2 - PN**-2) + np.sqrt(vp**-2 - PN**-2))
        for number, distance_km in enumerate(rng.uniform(*span_km, stations)):
            direct_s, pmp_s = np.hypot(distance_km, [depth_km, legs_km]) / vp
            first_s = min(direct_s, distance_km / PN + legs_km * np.sqrt(vp**-2 - PN**-2))
            arrivals = [
                (0.5, first_s),
                (1, direct_s),
                (1.5, direct_s + sp_s),
                (truth.get("pmp", 1.2), pmp_s),
                (truth.get("spmp", 0), pmp_s + spmp_s),
            ]
            samples = sum(size * pulse(time_s - first_s) for size, time_s in arrivals)
            samples += truth.get("coda", 0.25) * (TIME_S > 0) * rng.normal(size=len(TIME_S))
            samples = truth.get("p", 1) * samples + rng.normal(0, 0.03, len(TIME_S))
            azimuth_deg = rng.uniform(0, 360)
            station = scene.Station.around(event, number, azimuth_deg, distance_km / KM_PER_DEG)
            p_ns = after(event.time_ns, first_s)
            trace = station.trace(
                "BHZ", start_ns=after(p_ns, TIME_S[0]), rate_hz=40.0, samples=samples.astype("f4")
            )
            records.append(scene.record_of([trace], {"P": p_ns}))
    return records


def moho_of(records, *keys):
    """Return the summary's entry `moho`, and the fullest cell."""
    result = imaged(harness.job("pmp", *KEYS, *keys), records)[1]
    cells = result.tables["moho"].sort_values("records")
    return result.values["moho"], cells.iloc[-1] if len(cells) else None


def one_source_depth(seeds: int = 5) -> Measures:
    """List the medians of runs with a Moho at 30 km, by the depth that all their sources share.

    Their sPmP is four times as large as PmP. A run that gives no depth is NaN.
    """
    return {
        f"{source_km} km": [
            moho_of(survey(30, source_km=source_km, pmp=0.5, spmp=2, seed=seed))[0]["median_km"]
            for seed in range(100, 100 + seeds)
        ]
        for source_km in (2.5, 5, 10)
    }


def without_coda(seeds: int = 40) -> Measures:
    """Count the right and the wrong Mohos from true and false distances, with next to no coda."""
    crust = harness.job("pmp", *KEYS).method.crust
    unspoiled = [survey(38, events=8, coda=0.02, seed=seed) for seed in range(100, 100 + seeds)]
    rng = np.random.default_rng(0)
    misplaced = [spoiled.nearer_or_farther(records, rng, crust) for records in unspoiled]
    measures = {}
    for name, surveys in (("true distances", unspoiled), ("false distances", misplaced)):
        errors_km = np.abs([moho_of(records)[0]["median_km"] - 38 for records in surveys])
        measures[name] = {
            "runs": seeds,
            "right": np.sum(errors_km <= RIGHT_KM),
            "wrong": np.sum(errors_km > RIGHT_KM),
        }
    return measures
