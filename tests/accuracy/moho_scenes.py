"""Surveys of full waveforms in real noise and coda, over crusts that no model was trained on."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np

from seisbatch.core.records import Record
from seisbatch.earth import geometry
from seisbatch.earth.layered import Layers
from seisbatch.earth.paths import KM_PER_DEG
from seisbatch.errors import Rejected
from seisbatch.methods.pmp.full_waveforms import Source, SourceStationPair, Waveforms, make_record
from seisbatch.methods.pmp.prepare import recipe
from seisbatch.methods.pmp.settings import JobSettings, Prepare
from seisbatch.synthetic import scene
from seisbatch.synthetic.backgrounds import Background, covered_s, excerpts
from tests import harness
from tests.accuracy import false_picks

CENTRE = (35.0, -117.0)
FOLDER = harness.BUILD / "greens"

#: The tops and velocities of each crust above its Moho, and the velocity of its mantle. Thresholds
#: were chosen on the first set, and the manual's figures are of the second.
CRUSTS = {
    "tuning": {
        "layers": ((0, 5.5, 16), (5.5, 6.3, 6.7, 7.8)),
        "sediments": ((0, 0.7, 8, 19), (3.4, 5.9, 6.15, 6.6, 8.1)),
        "gradient": ((0, 2, 5, 9, 14, 19), (5.4, 5.85, 6.1, 6.25, 6.4, 6.55, 7.95)),
    },
    "test": {
        "layers": ((0, 4, 17), (5.7, 6.2, 6.7, 8.0)),
        "sediments": ((0, 1.2, 6.5, 15), (3.8, 5.7, 6.25, 6.55, 7.85)),
        "gradient": ((0, 1.5, 4, 7.5, 12, 18), (5.2, 5.8, 6.05, 6.2, 6.35, 6.6, 8.05)),
    },
}
MOHOS_KM = {"tuning": (26, 33, 42, 51), "test": (24, 30, 38, 48)}
SOURCES_KM = {"tuning": (3.5, 7, 11, 15), "test": (3, 6, 9.5, 13.5)}
_DISTANCES = 15


def crust_of(part: str, kind: str, moho_km: float) -> Layers:
    """Return one of the `CRUSTS` with its Moho at this depth."""
    tops_km, vp_km_s = CRUSTS[part][kind]
    return Layers((*tops_km, moho_km), vp_km_s)


@cache
def distances_km(depth_km: float) -> tuple[float, ...]:
    """Return a source's distances, one from each 10 km between 50 and 200 km."""
    offsets_km = np.random.default_rng(round(10 * depth_km)).uniform(0.5, 9.5, _DISTANCES)
    return tuple((50 + 10 * np.arange(_DISTANCES) + offsets_km).round(1).tolist())


@cache
def backgrounds(part: str) -> list[Background]:
    """Return real coda of southern California, each with real noise of another region.

    The tuning set has the events that the shipped model was trained on, and NCEDC's noise. The test
    set has the other events, and Sichuan's noise.
    """
    archive = harness.ingested("socal-2022")
    unseen = {record.id for record in false_picks.unseen(archive)}
    method = harness.job("pmp").method
    codas = []
    for record in harness.records(archive):
        if (record.id in unseen) == (part == "test"):
            with suppress(Rejected):
                codas.append(method.background(record))
    noises = _noise("sichuan-onsets" if part == "test" else "ncedc-onsets")
    return [
        replace(coda, stretches=[coda.stretches[0], noises[number % len(noises)]])
        for number, coda in enumerate(codas)
    ]


def _noise(name: str) -> list[np.ndarray]:
    """Return what each record of a set holds before its P, if that is 5 s or more."""
    like = replace(recipe(Prepare()), band_hz=(0.5, 12))
    pieces = []
    for record in harness.records(harness.ingested(name)):
        start_s = covered_s(record, record.marks["a"])[0] + 2
        with suppress(Rejected):
            pieces += excerpts(record, "Z", record.marks["a"], [(start_s, -1.5)], like, 5)
    return pieces


@dataclass(frozen=True)
class Survey:
    """A set of events around 35°N 117°W, which stations record at 50-200 km.

    Attributes:
        part: "tuning" or "test".
        kind: The name of the crust.
        moho_km: The depth of the Moho.
        east_km: Its depth below reflection points east of 117°W, if that differs.
        events: The number of events. Each has 15 records.
        spread_km: The events lie up to this far from the centre.
        pmp_size: All that the Moho adds from PmP on is multiplied by this.
        pn_size: All that it adds before PmP is multiplied by this.
        depth_error_km: The standard deviation of the error of each event's stated depth.
    """

    part: str
    kind: str
    moho_km: float
    east_km: float | None = None
    events: int = 8
    spread_km: float = 40
    pmp_size: float = 1
    pn_size: float = 1
    depth_error_km: float = 1

    @property
    def crust(self) -> Layers:
        return crust_of(self.part, self.kind, self.moho_km)

    def records(self, rng: np.random.Generator) -> list[Record]:
        """Return new records, with P at 5 to 30 times the noise."""
        depths_km = np.resize(rng.permutation(SOURCES_KM[self.part]), self.events)
        return [record for depth_km in depths_km for record in self._event(rng, depth_km.item())]

    def _event(self, rng: np.random.Generator, depth_km: float) -> Iterator[Record]:
        from_centre_deg = self.spread_km * np.sqrt(rng.random()) / KM_PER_DEG
        place = geometry.travel(
            geometry.unit_vectors(*CENTRE), rng.uniform(0, 360), from_centre_deg
        )
        stated_km = depth_km + rng.normal(0, self.depth_error_km)
        event = scene.draw_event(rng, stated_km, np.nan, geometry.coordinates(place))
        source = Source.draw(rng)
        real = backgrounds(self.part)
        for row, distance_km in enumerate(distances_km(depth_km)):
            azimuth_deg = rng.uniform(0, 360)
            station = scene.Station.around(event, row, azimuth_deg, distance_km / KM_PER_DEG)
            share = (self.moho_km - depth_km) / (2 * self.moho_km - depth_km)
            longitude = geometry.coordinates((1 - share) * place + share * station.at)[1]
            moho_km = self.east_km if self.east_km and longitude > CENTRE[1] else self.moho_km
            waveforms = _waveforms(crust_of(self.part, self.kind, moho_km), depth_km)
            yield make_record(
                rng,
                SourceStationPair(station, azimuth_deg, source, waveforms, row),
                real[rng.integers(len(real))],
                _job(),
                pmp_size=self.pmp_size,
                pn_size=self.pn_size,
            )


@cache
def _job() -> JobSettings:
    return JobSettings(method="pmp", simulate={"snr": (5, 30)})


@cache
def _waveforms(crust: Layers, depth_km: float) -> Waveforms:
    return Waveforms.of(crust, depth_km, distances_km(depth_km), FOLDER)


def compute(part: str, kind: str) -> None:
    """Compute all waveforms of one crust that are not yet stored. That takes a few minutes."""
    for moho_km, depth_km in product(MOHOS_KM[part], SOURCES_KM[part]):
        _waveforms(crust_of(part, kind, moho_km), depth_km)
