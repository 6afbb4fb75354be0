"""Simulate local records from the full waveforms of random crusts, in real noise and coda.

Each crust is computed twice, with its Moho and without. The difference is all that the Moho adds,
so it gives the size of PmP, and can be weakened or left out.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import fft

from seisbatch.core.records import Record
from seisbatch.dsp.spectral import ramp
from seisbatch.earth.layered import Layers
from seisbatch.earth.paths import KM_PER_DEG
from seisbatch.methods.pmp import crusts, simulate
from seisbatch.methods.pmp.prepare import RATE_HZ, TIME_S, recipe
from seisbatch.methods.pmp.settings import JobSettings
from seisbatch.synthetic import greens, scene
from seisbatch.synthetic.backgrounds import Background
from seisbatch.synthetic.scene import log_uniform
from seisbatch.synthetic.waves import Span

#: Times count from the first P. A record runs from 8 s before it to 13 s after.
_SPAN = Span(-8.0, 30.0, RATE_HZ)
_KEPT_SAMPLES = round(21 * RATE_HZ)
#: Each crust is computed at so many distances.
_DISTANCES = 16
#: An event enlarges or shrinks its crust, distances and times alike by up to this factor.
_MAX_SCALE = 1.08
#: Where a real P is emergent, it is taken to be this many times the RMS of its coda.
_LEAST_P_OVER_CODA = 2.5


@dataclass(frozen=True)
class Waveforms:
    """These are the Green's functions of one crust and one source.

    Attributes:
        crust: The true crust.
        depth_km: The true depth of the source.
        distances_km: The distances at which they were computed.
        with_moho: As `greens_functions` returns them.
        without_moho: The same, for the crust without its Moho.
        rate_hz: Their sampling rate.
    """

    crust: Layers
    depth_km: float
    distances_km: Sequence[float]
    with_moho: np.ndarray
    without_moho: np.ndarray
    rate_hz: float = greens.RATE_HZ

    @staticmethod
    def of(
        crust: Layers, depth_km: float, distances_km: Sequence[float], folder: Path
    ) -> "Waveforms":
        """Compute them, or read them from the folder if that has been done."""
        with_moho, without_moho = (
            greens.greens_functions(layers, depth_km, distances_km, folder)
            for layers in (crust, crusts.without_moho(crust))
        )
        return Waveforms(crust, depth_km, distances_km, with_moho, without_moho)

    def scaled(self, factor: float) -> "Waveforms":
        """Return those of an Earth that is larger by about this factor. Only their times change."""
        rate_hz = round(self.rate_hz / factor * _SPAN.duration_s) / _SPAN.duration_s
        factor = self.rate_hz / rate_hz
        return replace(
            self,
            crust=Layers(tuple(factor * top for top in self.crust.tops_km), self.crust.vp_km_s),
            depth_km=factor * self.depth_km,
            distances_km=[factor * distance for distance in self.distances_km],
            rate_hz=rate_hz,
        )

    def spectrum(self, samples: np.ndarray, zero_s: float) -> np.ndarray:
        """Return the spectrum over `_SPAN` of one trace, with `zero_s` as its time zero."""
        first = math.floor((zero_s + _SPAN.start_s) * self.rate_hz)
        index = first + np.arange(round(_SPAN.duration_s * self.rate_hz))
        faded = ramp(index, len(samples), len(samples) - self.rate_hz / 2) * ramp(index, 0, 9)
        faded *= ramp(index, index[-1], index[-1] - 4 * self.rate_hz)
        spectrum = fft.rfft(faded * samples.take(index, mode="clip"))
        spectrum = np.pad(spectrum, (0, len(_SPAN.frequency_hz) - len(spectrum)))
        below_nyquist = ramp(_SPAN.frequency_hz, 0.49 * self.rate_hz, 0.37 * self.rate_hz)
        return spectrum * below_nyquist * _SPAN.delay(first / self.rate_hz - zero_s)


@dataclass(frozen=True)
class Source:
    """This is an event's double couple, and the corner frequency of its pulse."""

    strike_deg: float
    dip_deg: float
    rake_deg: float
    corner_hz: float

    @staticmethod
    def draw(rng: np.random.Generator) -> "Source":
        """Draw a source whose fault is equally likely to face, and to slip, in any direction."""
        dip_deg = math.degrees(math.acos(rng.random()))
        return Source(rng.uniform(0, 360), dip_deg, rng.uniform(-180, 180), log_uniform(rng, 2, 15))


def simulate_event(
    backgrounds: Sequence[Background],
    count: int,
    rng: np.random.Generator,
    job: JobSettings,
    crust: Layers,
) -> list[Record]:
    """Return `count` labelled records of one new event, in one of the job's random crusts.

    Without `backgrounds`, their noise and coda are simulated too.
    """
    settings = job.simulate
    waveforms = _random_waveforms(int(rng.integers(settings.crust_count)), job, crust)
    waveforms = waveforms.scaled(log_uniform(rng, 1 / _MAX_SCALE, _MAX_SCALE))
    stated_km = np.clip(waveforms.depth_km + rng.normal(0, 1), 0, job.prepare.depth_km[1])
    event = replace(simulate.draw_event(rng, job), depth_km=float(stated_km))
    source = Source.draw(rng)
    nearest_km, farthest_km = job.prepare.distance_km
    distances_km = np.array(waveforms.distances_km)
    in_range = np.flatnonzero(np.clip(distances_km, nearest_km, farthest_km) == distances_km)
    records = []
    for number, row in enumerate(
        rng.choice(in_range if len(in_range) else len(distances_km), count)
    ):
        azimuth_deg = rng.uniform(0, 360)
        station = scene.Station.around(event, number, azimuth_deg, distances_km[row] / KM_PER_DEG)
        reflecting = rng.random() < settings.reflecting
        path = SourceStationPair(station, azimuth_deg, source, waveforms, int(row))
        records.append(
            make_record(
                rng,
                path,
                backgrounds[int(rng.integers(len(backgrounds)))] if backgrounds else None,
                job,
                pmp_size=log_uniform(rng, 0.5, 1.3) if reflecting else 0,
                # Were Pn always missing where PmP is, a network would learn to look for Pn.
                pn_size=1 if reflecting or rng.random() < 0.6 else 0,
            )
        )
    return records


def _random_waveforms(number: int, job: JobSettings, base: Layers) -> Waveforms:
    """Return the waveforms of the job's random crust with this number."""
    settings = job.simulate
    assert settings.full_waveforms is not None
    rng = np.random.default_rng([settings.seed, number, _DISTANCES])
    moho_km = rng.uniform(*settings.moho_km)
    crust = crusts.draw_crust(
        rng, base, moho_km, sediments=rng.random() < 0.5, gradient=rng.random() < 0.5
    )
    deepest_km = min(job.prepare.depth_km[1], moho_km - 4)
    depth_km = round(rng.uniform(min(2.5, deepest_km), deepest_km), 1)
    shares = (np.arange(_DISTANCES) + rng.uniform(0.05, 0.95, _DISTANCES)) / _DISTANCES
    distances_km = np.interp(shares, (0, 1), job.prepare.distance_km).round(3).tolist()
    return Waveforms.of(crust, depth_km, distances_km, settings.full_waveforms.expanduser())


@dataclass(frozen=True)
class SourceStationPair:
    """This joins a source to a station at one of the distances, `row`, of its waveforms."""

    station: scene.Station
    azimuth_deg: float
    source: Source
    waveforms: Waveforms
    row: int


def make_record(
    rng: np.random.Generator,
    path: SourceStationPair,
    background: Background | None,
    job: JobSettings,
    *,
    pmp_size: float = 1,
    pn_size: float = 1,
) -> Record:
    """Return one labelled record of ground velocity.

    Args:
        rng: The source of the noise, the coda and the ratio of P to the noise.
        path: Where the record is made.
        background: The real record that gives the noise and the coda, or None to simulate them.
        job: Its `simulate.snr` bounds the ratio of the direct P's peak to the RMS noise.
        pmp_size: All that the Moho adds from PmP on is multiplied by this.
        pn_size: All that it adds before PmP is multiplied by this.
    """
    waveforms, source, time_s = path.waveforms, path.source, _SPAN.time_s
    crust = waveforms.crust
    path_km = waveforms.distances_km[path.row], waveforms.depth_km, crust.moho_km
    first_s = float(crust.first_s(*path_km))
    direct_s = float(crust.direct_s(*path_km)) - first_s
    pmp_s = float(crust.pmp_s(*path_km)) - first_s
    band = recipe(job.prepare).filter(_SPAN.frequency_hz)

    weights = greens.fault_weights(
        path.azimuth_deg - source.strike_deg, source.dip_deg, source.rake_deg
    )
    with_moho, crustal = (
        waveforms.spectrum(weights @ traces[path.row], first_s)
        for traces in (waveforms.with_moho, waveforms.without_moho)
    )
    sizes = pn_size + (pmp_size - pn_size) * ramp(time_s, pmp_s - 0.35, pmp_s - 0.15)
    from_moho = _SPAN.spectrum(sizes * _SPAN.samples(with_moho - crustal))
    # Rock near the station scatters every arrival alike, which smooth layers do not.
    scattered = log_uniform(rng, 0.3, 1.5) * _SPAN.coda(rng, 0.05, log_uniform(rng, 0.2, 2))
    wavelet = _SPAN.pulse(source.corner_hz, rng.uniform(0, 0.04)) * (1 + scattered)
    crustal, from_moho = wavelet * crustal, wavelet * from_moho

    def peak(spectrum: np.ndarray, start_s: float, end_s: float) -> float:
        return np.abs(_SPAN.samples(spectrum * band)[(time_s > start_s) & (time_s < end_s)]).max()

    p_snr = log_uniform(rng, *job.simulate.snr)
    gain = p_snr / peak(crustal, direct_s - 0.1, direct_s + 1)
    crustal, from_moho = gain * crustal, gain * from_moho
    noise, coda = (
        _real_noise_and_coda(rng, background, band, job)
        if background
        else _simulated_noise_and_coda(rng, band)
    )
    coda = p_snr * coda * _SPAN.delay(direct_s)
    rest = _SPAN.samples((crustal + coda + noise) * band)
    around = np.abs(time_s - max(pmp_s, direct_s + 1.5)) < 1
    snr = peak(from_moho, pmp_s - 0.1, pmp_s + 0.5) / rest[around].std() if pmp_size else 0.0

    # A head wave that is lost in the noise is not picked; the first wave that shows is.
    signal = np.abs(_SPAN.samples((crustal + from_moho + coda) * band))
    visible = (time_s > -0.1) & (signal > min(2, p_snr / 2))
    picked_s = time_s[visible.argmax()] - 0.05
    picked_s = (picked_s if picked_s > 0.25 else 0) + rng.normal(0, 0.05)
    truth = simulate.Truth(first_s, picked_s, pmp_s, direct_s, snr, crust.moho_km, p_snr)
    samples = _SPAN.samples(crustal + from_moho + coda + noise)[:_KEPT_SAMPLES].astype(np.float32)
    fields = {"path": background.path} if background else {}
    return simulate.labelled(
        path.station, truth, _SPAN.start_s, samples=samples, units="velocity", **fields
    )


def _simulated_noise_and_coda(
    rng: np.random.Generator, band: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the spectra of noise with an RMS of 1, and of the coda of a P with a peak of 1."""
    scatterers = _SPAN.coda(rng, log_uniform(rng, 0.1, 1.5), log_uniform(rng, 4, 50))
    coda = simulate.pulse(rng, _SPAN) * scatterers
    level = _SPAN.samples(coda * band)[np.abs(_SPAN.time_s - 2) < 2].std()
    return _SPAN.noise(rng, band), coda * log_uniform(rng, 0.05, 0.4) / level


def _real_noise_and_coda(
    rng: np.random.Generator, background: Background, band: np.ndarray, job: JobSettings
) -> tuple[np.ndarray, np.ndarray]:
    """Return spectra of the same two kinds, of a real record's noise and of its coda without P."""
    time_s = _SPAN.time_s
    after_p = background.stretches[0][round(-TIME_S[0] * RATE_HZ) :]
    after_s = np.arange(len(after_p)) / RATE_HZ
    # Beyond its end, the last three seconds of the coda go on mirrored.
    tail = np.pad(after_p[after_s > after_s[-1] - 3], (0, len(time_s)), "reflect")
    lead = np.zeros(round(-_SPAN.start_s * RATE_HZ))
    samples = np.concatenate([lead, after_p[after_s <= after_s[-1] - 3], tail])[: len(time_s)]
    filtered = _SPAN.samples(_SPAN.spectrum(samples) * band)
    p_peak = max(
        np.abs(filtered[time_s < 0.7]).max(),
        _LEAST_P_OVER_CODA * filtered[np.abs(time_s - 2) < 1.5].std(),
    )
    coda = samples / p_peak * ramp(time_s, 0.2, 0.8) * ramp(time_s, 17, 14)

    before_p = replace(background, stretches=background.stretches[1:])
    noise = _SPAN.spectrum(before_p.noise(rng, len(time_s), job.simulate.stretch))
    return noise / _SPAN.samples(noise * band).std(), _SPAN.spectrum(coda)
