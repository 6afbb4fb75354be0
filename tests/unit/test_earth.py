import numpy as np
import pytest
from ellipticipy import ellipticity_correction
from hypothesis import given
from hypothesis import strategies as st
from obspy.geodetics import gps2dist_azimuth
from obspy.taup import TauPyModel
from scipy.optimize import minimize

from seisbatch.core.records import Event
from seisbatch.earth import caps, crust, geometry, legs, mantle, reflectors, traveltimes
from seisbatch.earth.layered import Layers
from seisbatch.earth.paths import path_of
from seisbatch.errors import SeisbatchError
from seisbatch.synthetic.scene import Station, record_of

latitudes, longitudes = st.floats(-80, 80), st.floats(-180, 180)
HADLEY_KANAMORI = Layers((0, 5.5, 16, 32), (5.5, 6.3, 6.7, 7.8))


@given(latitudes, longitudes, st.floats(0, 360), st.floats(5, 150))
def test_distance_and_azimuth_agree_with_obspy(latitude, longitude, azimuth, distance):
    start = geometry.unit_vectors(latitude, longitude)
    end = geometry.travel(start, azimuth, distance)
    metres, obspy_azimuth, _ = gps2dist_azimuth(latitude, longitude, *geometry.coordinates(end))
    assert geometry.distance_deg(start, end) == pytest.approx(distance)
    assert metres / 111_195 == pytest.approx(distance, rel=0.003)
    assert abs((geometry.azimuth_deg(start, end) - obspy_azimuth + 180) % 360 - 180) < 0.6


@pytest.mark.parametrize(
    ("phase", "distances"),
    [
        ("SS", (100, 175)),
        ("S^400S", (100, 175)),
        ("PcP", (5, 80)),
        ("PKiKP", (5, 90)),
        ("pP", (35, 85)),
    ],
)
def test_tables_agree_with_taup(phase, distances):
    rng, taup = np.random.default_rng(0), TauPyModel("prem")
    for distance, depth in zip(rng.uniform(*distances, 5), rng.uniform(1, 70, 5), strict=True):
        taup_s = taup.get_travel_times(depth, distance, [phase])[0].time
        assert traveltimes.time_s("prem", phase, distance, depth) == pytest.approx(taup_s, abs=0.05)
        assert traveltimes.first_s("prem", phase, distance, depth) == pytest.approx(
            taup_s, abs=0.05
        )


@pytest.mark.parametrize(("distance", "depth"), [(2, 600), (50, 600), (120, 10)])
def test_p_means_the_first_of_its_kind(distance, depth):
    taup_s = TauPyModel("prem").get_travel_times(depth, distance, ["p", "P", "Pdiff"])[0].time
    assert traveltimes.first_s("prem", "P", distance, depth) == pytest.approx(taup_s, abs=0.05)


def test_a_phase_that_does_not_arrive_is_nan():
    assert np.isnan(traveltimes.first_s("prem", "PcP", 130, 10))


def test_a_moved_reflector_agrees_with_taup():
    """iasp91's 660, moved up to the 410, must give TauP's own S410S."""
    moved = reflectors.offset_s("iasp91", "S660S", 125, 410)
    assert moved == pytest.approx(reflectors.model_offset_s("iasp91", "S410S", 125), abs=2)
    assert reflectors.depth_km("iasp91", "S410S", 125, -156.1) == pytest.approx(410, abs=0.5)


@given(st.floats(20, 200), st.floats(0.5, 15), st.floats(20, 45))
def test_pmp_takes_the_quickest_path(distance, depth, moho):
    """Fermat's principle, by a general minimiser over where the ray crosses each interface."""
    depths = np.array([depth, *[top for top in (5.5, 16) if top > depth], moho, 16, 5.5, 0])
    speeds = np.array([5.5, 6.3, 6.7])[np.searchsorted([5.5, 16], (depths[1:] + depths[:-1]) / 2)]

    def time_s(places):
        return (np.hypot(np.diff([0, *places, distance]), np.diff(depths)) / speeds).sum()

    best = minimize(time_s, np.linspace(0, distance, len(depths))[1:-1]).fun
    assert HADLEY_KANAMORI.pmp_s(distance, depth, moho) == pytest.approx(best, abs=2e-3)


def test_direct_and_head_waves_in_one_layer():
    layer = Layers((0, 30), (6, 8))
    assert layer.direct_s(40, 9, 30) == pytest.approx(41 / 6)
    assert layer.first_s(200, 10, 30) == pytest.approx(25 + 50 * np.sqrt(1 / 36 - 1 / 64))
    assert np.isnan(layer.pn_s(20, 10, 30))


def test_caps_hold_the_points_within_their_radius():
    latitude, longitude = geometry.coordinates(np.random.default_rng(0).normal(size=(300, 3)))
    points = geometry.unit_vectors(latitude, longitude)
    for *centre, rows in zip(*caps.members(latitude, longitude, 30, 30), strict=True):
        near = geometry.distance_deg(points, geometry.unit_vectors(*centre)) <= 30
        assert list(rows) == list(np.flatnonzero(near))


def test_a_uniform_sph_model(tmp_path):
    (tmp_path / "m.sph").write_text("1 11 24 000\n" + f"{0.01 * np.sqrt(4 * np.pi)} 0 0 0\n" * 21)
    dlnv = mantle.read_mantle(tmp_path / "m.sph").dlnv(np.eye(3), np.array([10, 100, 2000]))
    assert dlnv == pytest.approx([0, 0.01, 0.01], abs=1e-6)


def test_crust2_gives_the_delay_of_its_layers(tmp_path):
    """One type in the north and another, 10 km thicker, in the south."""
    key = "title\n" * 5
    for code, lower_km in (("A0", 10), ("B0", 20)):
        key += (
            f"{code} name\n3.8 1.5 2.5 4 6 6.6 7 8\n1.9 0 1.2 2.1 3.5 3.7 4 4.6\n1 1 2 2 3 3 3 3\n"
        )
        key += f"0 0 0 0 10 10 {lower_km} inf. {20 + lower_km}\n"
    (tmp_path / "CNtype2_key.txt").write_text(key)
    rows = [f"{90 - 2 * i} " + ("A0 " if i < 45 else "B0 ") * 180 for i in range(90)]
    (tmp_path / "CNtype2.txt").write_text("\n".join(["longitudes", *rows]))
    (tmp_path / "CNelevatio2.txt").write_text("longitudes\n" + ("0 " * 181 + "\n") * 90)
    grid = crust.read_crust(tmp_path).delay_grid_s("iasp91", 0, 0)
    north, south = crust.sample(grid, np.array([40, -40]), np.array([0, 0]))
    assert south - north == pytest.approx(2 * 10 * (1 / 4 - 1 / 4.478), abs=0.01)
    layers = crust.read_crust(tmp_path, "P").layers_at(-40, 0)
    assert (layers.tops_km, layers.vp_km_s) == ((0, 10, 20, 40), (6, 6.6, 7, 8))


def test_malformed_models_are_refused_by_name(tmp_path):
    (tmp_path / "m.sph").write_text("40 1\n0.1 0.2\n")
    (tmp_path / "crust1.bnds").write_text("1 2 3\n")
    with pytest.raises(SeisbatchError, match=r"m\.sph has 2 coefficients"):
        mantle.read_mantle(tmp_path / "m.sph")
    with pytest.raises(SeisbatchError, match=r"crust1\.bnds has 1 rows"):
        crust.read_crust(tmp_path)


@given(latitudes, longitudes, st.floats(0, 360), st.floats(1, 179))
def test_a_records_path_is_the_planted_one(latitude, longitude, azimuth, distance):
    event = Event(latitude_deg=latitude, longitude_deg=longitude)
    station, middle = (Station.around(event, 0, azimuth, arc) for arc in (distance, distance / 2))
    path = path_of(record_of([station.trace("Z", start_ns=0, rate_hz=1, samples=np.ones(1))], {}))
    back = geometry.travel(station.at, path.back_azimuth_deg, path.distance_deg)
    assert back == pytest.approx(geometry.unit_vectors(latitude, longitude), abs=0.012)
    assert path.distance_deg == pytest.approx(distance)
    assert geometry.unit_vectors(*path.middle) == pytest.approx(middle.at, abs=1e-6)


@pytest.mark.parametrize("phase", ["P", "S"])
def test_times_near_a_shallow_source_agree_with_taup(phase):
    rng, taup = np.random.default_rng(0), TauPyModel("prem")
    for distance, depth in zip(rng.uniform(0, 1, 8), rng.uniform(0, 30, 8), strict=True):
        taup_s = taup.get_travel_times(depth, distance, [phase, phase.lower()])[0].time
        assert traveltimes.first_s("prem", phase, distance, depth) == pytest.approx(
            taup_s, abs=0.02
        )


@pytest.mark.parametrize(
    ("phase", "distances", "deepest_km"),
    [
        ("PcP", (1, 85), 600),
        ("PKiKP", (1, 100), 600),
        ("ScP", (1, 58), 600),
        ("ScS", (1, 80), 600),
        ("P", (30, 120), 600),
        ("SS", (100, 178), 70),
        ("S^660S", (100, 178), 70),
        ("PKKP", (85, 115), 600),
        ("P'P'", (55, 75), 600),
    ],
)
def test_times_and_ellipticity_agree_with_taup_and_ellipticipy(phase, distances, deepest_km):
    model = "prem" if "^" not in phase else "iasp91"
    rng, taup = np.random.default_rng(0), TauPyModel(model)
    names = {"P": ["P", "Pdiff"], "P'P'": ["PKPPKP", "PKIKPPKIKP"]}.get(phase, [phase])
    traveltimes.check_phase(model, phase)
    for distance, depth, azimuth, latitude in rng.uniform(
        (distances[0], 1, 0, -85), (distances[1], deepest_km, 360, 85), (3, 4)
    ):
        arrival, *later = taup.get_ray_paths(depth, distance, names)
        assert traveltimes.first_s(model, phase, distance, depth) == pytest.approx(
            arrival.time, abs=0.02
        )
        # A ray along the major arc leaves in the opposite direction.
        ray_azimuth = (azimuth + 180) % 360 if arrival.purist_distance > 180 else azimuth
        ellipticity_s = legs.of(model, phase, [distance], [depth]).ellipticity_s(
            [latitude], [azimuth]
        )
        # Where branches come together, the first is no better defined than their range.
        together = [arrival, *(branch for branch in later if branch.time < arrival.time + 1.5)]
        expected_s = [ellipticity_correction(branch, ray_azimuth, latitude) for branch in together]
        assert min(expected_s) - 0.02 <= ellipticity_s[0] <= max(expected_s) + 0.02


@pytest.mark.parametrize("phase", ["PcP", "ScP", "PKiKP"])
def test_the_point_of_reflection_is_the_bottom_of_taups_ray(phase):
    arrival = TauPyModel("prem").get_ray_paths(300, 50, [phase])[0]
    ray = arrival.path
    ray_legs = legs.of("prem", phase, [50], [300])
    bottom = ray["depth"].argmax()
    assert ray_legs.bounce_deg == pytest.approx(np.degrees(ray["dist"][bottom]), abs=0.05)
    assert ray_legs.reflector_km == pytest.approx(ray["depth"][bottom], abs=0.5)
    # Lowering it adds the vertical slownesses of both legs, with PREM's velocities just above.
    speeds = {"PcP": (13.717, 13.717), "ScP": (7.265, 13.717), "PKiKP": (10.356, 10.356)}[phase]
    across = arrival.ray_param / (6371 - ray["depth"][bottom])
    vertical_s_per_km = sum((speed**-2 - across**2) ** 0.5 for speed in speeds)
    assert ray_legs.reflector_s_per_km == pytest.approx(vertical_s_per_km, rel=0.01)
