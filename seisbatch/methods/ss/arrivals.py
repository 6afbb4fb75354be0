"""What a simulated record holds beside SS: precursors from planted topography, and other phases."""

from dataclasses import dataclass

import numpy as np

from seisbatch.earth import geometry, reflectors, traveltimes
from seisbatch.methods.ss import ellipticity
from seisbatch.methods.ss.settings import JobSettings, Simulate
from seisbatch.records import Event
from seisbatch.synthetic.scene import log_uniform

MODEL = "iasp91"


@dataclass(frozen=True)
class Arrival:
    """Time and amplitude relative to SS. Precursors have a `label`; other phases have none."""

    offset_s: float
    amplitude: float
    label: str = ""


def planted_depths_km(bounce: np.ndarray, settings: Simulate) -> tuple[float, float]:
    """Depths of the 410 and 660 below a unit vector: smooth, and fixed by the seed.

    One field acts like temperature and moves the two apart or together; another moves both.
    """
    rng = np.random.default_rng([settings.seed, 410])
    waves = 8
    directions = rng.normal(size=(2, waves, 3))
    directions *= rng.uniform(2, 4, (2, waves, 1)) / np.linalg.norm(directions, axis=2)[..., None]
    phases = directions @ bounce + rng.uniform(0, 2 * np.pi, (2, waves))
    heat, common = settings.topography_km * np.sqrt(2 / waves) * np.cos(phases).sum(axis=1)
    return 410 + 0.8 * heat + 0.6 * common, 660 - 0.8 * heat + 0.6 * common


def flattening_s(
    event: Event, bounce: np.ndarray, distance_deg: float, job: JobSettings
) -> tuple[float, float]:
    if not job.corrections.ellipticity:
        return 0, 0
    source = event.latitude_deg, event.longitude_deg
    path = np.array([[*source, *geometry.coordinates(bounce), distance_deg, event.depth_km]])
    ss, upper, lower = ellipticity.delays_s(MODEL, path)[0]
    return upper - ss, lower - ss


def precursors(
    rng: np.random.Generator,
    distance_deg: float,
    source_km: float,
    depths_km: tuple[float, float],
    settings: Simulate,
    flattening_s: tuple[float, float] = (0, 0),
) -> tuple[list[Arrival], dict[str, float]]:
    """The precursors that are present, and the planted truth for the record's headers.

    `flattening_s` is what ellipticity adds to their times from SS.
    """

    def offset_s(anchor: str, depth_km: float) -> float:
        return float(reflectors.offset_s(MODEL, anchor, distance_deg, depth_km, source_km))

    arrivals = []
    truth: dict[str, float] = {}
    for phase, depth_km, late_s in zip(("S410S", "S660S"), depths_km, flattening_s, strict=True):
        time_s = offset_s(phase, depth_km) + late_s
        truth |= {f"planted_{phase.lower()}_s": time_s, f"planted_{phase[1:4]}_km": depth_km}
        if rng.random() >= settings.absent:
            arrivals.append(Arrival(time_s, 0.045 * rng.lognormal(0, 0.3), phase))
    for phase, chance in (("S520S", 0.4), ("S300S", 0.25)):
        if rng.random() < chance:
            time_s = offset_s("S410S", int(phase[1:4]) + rng.normal(0, 12))
            arrivals.append(Arrival(time_s, 0.018 * rng.lognormal(0, 0.4), phase))
    if rng.random() < 0.1:
        arrivals.append(Arrival(rng.uniform(-350, -260), log_uniform(rng, 0.015, 0.05), "SdS"))
    return arrivals, truth


def crossing_phases(
    rng: np.random.Generator, distance_deg: float, source_km: float
) -> list[Arrival]:
    """Phases that cut across the precursors in single records, and cancel in stacks.

    Below 125° they are Sdiff's echoes from the top of the 410 and 660, which are negative; beyond
    150°, the precursors of ScSScS.
    """
    ss_s = float(traveltimes.time_s(MODEL, "SS", distance_deg, source_km))
    arrivals = []
    for phase, strength, side in (
        ("Sdiff", 0.8 * np.exp((100 - distance_deg) / 15), 1),
        ("ScSScS", rng.choice([-0.4, 0.4]) * np.exp((distance_deg - 170) / 30), -1),
    ):
        time_s = float(traveltimes.time_s(MODEL, phase, distance_deg, source_km)) - ss_s
        if np.isnan(time_s):
            continue
        slowness = traveltimes.slowness_s_per_deg(MODEL, phase, distance_deg, source_km)
        amplitude = min(strength, 0.8) * rng.lognormal(0, 0.3)
        arrivals.append(Arrival(time_s, amplitude))
        for echo_s in traveltimes.two_way_s(MODEL, 0, [410, 660], slowness):
            arrivals.append(Arrival(time_s + side * echo_s, -side * 0.08 * amplitude))
    return arrivals


def strays(rng: np.random.Generator) -> list[Arrival]:
    """Negative phases at any time, whose side lobes must not pass for precursors, and SS's coda."""
    negative = [
        Arrival(rng.uniform(-360, -60), -log_uniform(rng, 0.02, 0.1))
        for _ in range(rng.poisson(0.4))
    ]
    level = log_uniform(rng, 0.02, 0.2)
    return negative + [Arrival(rng.uniform(25, 150), rng.normal(0, level)) for _ in range(5)]
