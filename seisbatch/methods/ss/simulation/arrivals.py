"""What a simulated record holds beside SS: precursors from planted topography, and other phases."""

from dataclasses import dataclass, replace

import numpy as np

from seisbatch.core.records import Event
from seisbatch.earth import geometry, resonance, traveltimes, undersides
from seisbatch.methods.ss.family import SS, Family, column
from seisbatch.methods.ss.physics import crossing, ellipticity
from seisbatch.methods.ss.physics.depths import Depths
from seisbatch.methods.ss.settings import JobSettings, Simulate
from seisbatch.methods.ss.simulation import pulses
from seisbatch.synthetic.scene import log_uniform

MODEL = "iasp91"
#: The usual heights of the precursors from the 410 and the 660.
_HEIGHTS = {"S": (0.045, 0.045), "P": (0.03, 0.01)}


@dataclass(frozen=True)
class Arrival:
    """One phase of a simulated record, relative to SS.

    Attributes:
        offset_s: The time of its ray from SS.
        amplitude: Its height as a share of SS.
        label: A precursor's name. Other phases have none.
        depth_km: The depth of a precursor's reflector.
        shape: The spectrum by which the pulse of SS is multiplied to give this one.
        late_s: How much later than the ray that pulse peaks.
    """

    offset_s: float
    amplitude: float
    label: str = ""
    depth_km: float = np.nan
    shape: np.ndarray | float = 1.0
    late_s: float = 0.0

    @property
    def peak_s(self) -> float:
        """Return the time of the pulse's peak from that of SS."""
        return self.offset_s + self.late_s


def planted_depths_km(bounce: np.ndarray, settings: Simulate) -> tuple[float, float]:
    """Return the depths of the 410 and 660 below a unit vector. They are smooth, and seeded.

    One field acts like temperature and moves the two apart or together; another moves both.
    """
    rng = np.random.default_rng([settings.seed, 410])
    wave_count = 8
    directions = rng.normal(size=(2, wave_count, 3))
    directions *= (
        rng.uniform(2, 4, (2, wave_count, 1)) / np.linalg.norm(directions, axis=2)[..., None]
    )
    phases = directions @ bounce + rng.uniform(0, 2 * np.pi, (2, wave_count))
    heat, common = settings.topography_km * np.sqrt(2 / wave_count) * np.cos(phases).sum(axis=1)
    return 410 + 0.8 * heat + 0.6 * common, 660 - 0.8 * heat + 0.6 * common


def flattening_s(
    event: Event, bounce: np.ndarray, distance_deg: float, job: JobSettings
) -> tuple[float, float]:
    """Return what ellipticity adds to the times of S410S and S660S from SS, if the job uses it."""
    if not job.corrections.ellipticity:
        return 0, 0
    source = event.latitude_deg, event.longitude_deg
    path = np.array([[*source, *geometry.coordinates(bounce), distance_deg, event.depth_km]])
    ss, upper, lower = ellipticity.delays_s(MODEL, path, job.family)[0]
    return upper - ss, lower - ss


def precursors(
    rng: np.random.Generator,
    distance_deg: float,
    source_km: float,
    depths_km: tuple[float, float],
    settings: Simulate,
    flattening_s: tuple[float, float] = (0, 0),
    family: Family = SS,
) -> tuple[list[Arrival], dict[str, float]]:
    """Return the precursors that are present, and the planted truth for the record's headers.

    `depths_km` are those of the 410 and the 660, and `flattening_s` is what ellipticity adds to
    their times from SS.
    """
    rays = undersides.of(MODEL, family.wave)
    arrivals = []

    def arrival(depth_km: float, height: float, label: str, late_s: float = 0) -> Arrival:
        time_s = float(rays.offset_s(distance_deg, depth_km, source_km)) + late_s
        return Arrival(time_s, height, label, depth_km)

    truth: dict[str, float] = {}
    for phase, height, depth_km, late_s in zip(
        family.named, _HEIGHTS[family.wave], depths_km, flattening_s, strict=True
    ):
        named = arrival(depth_km, height * rng.lognormal(0, 0.3), phase, late_s)
        truth[f"planted_{column(phase)}_s"] = named.offset_s
        truth[f"planted_{phase[1:4]}_km"] = depth_km
        if rng.random() >= settings.absent:
            arrivals.append(named)
    if settings.reflectors is not None:
        for depth_km, height in settings.reflectors:
            arrivals.append(arrival(depth_km, height, family.name(round(depth_km))))
        return arrivals, truth
    for depth_km, chance, height in (
        (520, 0.4, 0.018),
        (300, 0.25, 0.018),
        (220, 0.4 if settings.varied else 0.0, 0.035),
    ):
        if rng.random() < chance:
            height *= rng.lognormal(0, 0.4)
            arrivals.append(arrival(depth_km + rng.normal(0, 12), height, family.name(depth_km)))
    if rng.random() < 0.1:
        arrivals.append(
            arrival(rng.uniform(800, 1250), log_uniform(rng, 0.015, 0.05), family.other)
        )
    return arrivals, truth


def shape_precursors(
    rng: np.random.Generator,
    ray_arrivals: list[Arrival],
    truth: dict[str, float],
    pulse: np.ndarray,
    distance_deg: float,
    job: JobSettings,
) -> tuple[list[Arrival], dict[str, float]]:
    """Return the precursors with the shapes of their pulses, and `truth` with their peaks' times.

    A precursor lacks the attenuation and the crust that only SS meets. `pulse` is the spectrum of
    SS after the job's filter. Precursors that have no ray are left out.
    """
    corrections = job.corrections
    frequency = np.maximum(pulses.FREQUENCY_HZ, 1e-4)
    physics = Depths(
        MODEL, job.family.wave, dispersion=corrections.dispersion, wavelength=corrections.wavelength
    )
    crust_s = np.zeros(1)
    if job.simulate.varied:
        thickness_km, speed, density = np.array([[rng.uniform(5, 50), 0], [3.6, 4.5], [2.8, 3.3]])
        physics = replace(physics, wavelength=False)
        crust_s = resonance.delay_s(thickness_km, speed, density, 0.11, frequency, "S")
    peak_s, height = pulses.largest_swing(pulse)
    arrivals = []
    truth = dict(truth)
    for arrival in ray_arrivals:
        if not np.isfinite(arrival.offset_s):
            continue
        lead_s = physics.lead_s(arrival.depth_km, frequency, distance_deg) + crust_s
        t_star_s = (
            physics.rays.t_star_s(distance_deg, arrival.depth_km) if corrections.dispersion else 0.0
        )
        shape = np.exp(np.pi * frequency * (t_star_s + 2j * lead_s))
        moved_s, top = pulses.peak_near(pulse * shape / height, peak_s)
        arrivals.append(replace(arrival, shape=shape / top, late_s=moved_s - peak_s))
        if arrival.label in job.family.named:
            truth[f"planted_{column(arrival.label)}_s"] = arrivals[-1].peak_s
    return arrivals, truth


def crossing_phases(
    rng: np.random.Generator, distance_deg: float, source_km: float, family: Family = SS
) -> list[Arrival]:
    """Return the phases that cut across the precursors in single records, and cancel in stacks.

    Below 125° they are Sdiff's echoes from the top of the 410 and 660, which are negative; beyond
    150°, the precursors of ScSScS. Before PP come P and the waves through the core.
    """
    if family != SS:
        predicted = [crossing_phase.at(distance_deg) for crossing_phase in crossing.phases(family)]
        return [
            Arrival(float(time_s), float(height) * rng.choice([-1, 1]) * rng.lognormal(0, 0.5))
            for time_s, height in predicted
        ]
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


def stray_arrivals(rng: np.random.Generator) -> list[Arrival]:
    """Return negative phases at random times, and the coda of SS.

    The side lobes of the negative phases must not pass for precursors.
    """
    negative = [
        Arrival(rng.uniform(-360, -60), -log_uniform(rng, 0.02, 0.1))
        for _ in range(rng.poisson(0.4))
    ]
    level = log_uniform(rng, 0.02, 0.2)
    return negative + [Arrival(rng.uniform(25, 150), rng.normal(0, level)) for _ in range(5)]
