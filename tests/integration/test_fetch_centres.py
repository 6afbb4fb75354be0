"""`fetch` from several centres, for a part of the stations, and straight into an archive."""

import json
import shutil
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from obspy.geodetics import locations2degrees

from seisbatch.ingest.formats import mseed
from tests import harness
from tests.fdsn import Answer
from tests.fetching import DATES, FAR, FEW, QUICK, fetch, files, waveforms
from tests.helpers import call, start, stored

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture
def three(new_centre, only_loopback):
    """Yield three centres whose stations overlap. The first is also their router."""
    with ExitStack() as stack:
        centres = [stack.enter_context(new_centre()) for _ in range(3)]
        for centre, rows in zip(centres, (np.s_[:9], np.s_[6:16], np.s_[12:]), strict=True):
            centre.stations = {name: centre.stations[name] for name in list(FAR)[rows]}
        centres[0].routed = centres
        yield centres


def routed(centres, out, router="eidaws/routing/1"):
    first = centres[0].address
    providers = "--provider", f"{first}/{router}", "--event-provider", first
    return "fetch", "ss", *providers, *DATES, "--out", out


def stations_by_centre(centres, folder):
    return [
        {code.split(".")[1] for code in waveforms(folder, f"*{centre.server_port}*")}
        for centre in centres
    ]


@pytest.mark.parametrize("router", ["eidaws/routing/1", "irisws/fedcatalog/1", None])
def test_each_channel_comes_once_from_the_first_centre_that_has_it(three, clean, tmp_path, router):
    first, second, third = three
    # The first centre lists S06 but has no data of it.
    whole = first.dataselect
    first.dataselect = lambda lines: whole(lines.replace("XA S06", "XA NONE"))
    if router:
        call(*routed(three, tmp_path, router), keys=QUICK)
    else:
        fetch(first, tmp_path, "--provider", second.address, "--provider", third.address)
    assert files(tmp_path) == files(clean) and len(list(tmp_path.glob("waveforms/*/*"))) == 3
    numbers = [
        [int(name[1:]) for name in sorted(names)] for names in stations_by_centre(three, tmp_path)
    ]
    assert numbers == [[0, 1, 2, 3, 4, 5, 7, 8], [6, *range(9, 16)], list(range(16, 21))]
    sent = sum(centre.waveform_bytes for centre in three)
    assert sent == sum(path.stat().st_size for path in tmp_path.glob("waveforms/*/*"))
    assert all(centre.most_at_once == 1 for centre in three)


@pytest.mark.parametrize("services", [("dataselect",), ("station", "dataselect")])
def test_a_slow_centre_and_one_that_is_down_for_a_while_hold_up_no_other(
    three, clean, tmp_path, services
):
    """Each of the two waits for the third centre's file, which therefore cannot wait for them."""
    first, second, third = three

    def third_is_done():
        return list(tmp_path.glob(f"waveforms/*/*{third.server_port}.mseed"))

    def slow(service, *_):
        deadline = time.monotonic() + 60
        while service == "dataselect" and not third_is_done():
            assert time.monotonic() < deadline
            time.sleep(0.05)

    first.spoil = slow
    second.spoil = lambda service, *_: 503 if service in services and not third_is_done() else None
    output = call(*routed(three, tmp_path), keys=["fetch.pause_s=0.05", "fetch.tries=8"])
    assert files(tmp_path) == files(clean) and "Failed" not in output


def test_a_centre_that_stays_down_is_named_and_the_others_stand_in(three, clean, tmp_path):
    three[1].spoil = lambda service, *_: 503 if service == "dataselect" else None
    output = call(*routed(three, tmp_path), keys=["fetch.pause_s=0.001"])
    assert f"{three[1].address} keeps failing" in output and "9 failed" in output
    assert len(waveforms(tmp_path)) == 3 * (len(FAR) - 3)
    assert "keeps failing" in call(*routed(three, tmp_path), keys=["fetch.pause_s=0.001"], status=1)
    three[1].spoil = lambda *_: None
    call(*routed(three, tmp_path), keys=QUICK)
    assert files(tmp_path) == files(clean)


@pytest.mark.parametrize("fault", ["slivers", "a day's pause", "no responses"])
def test_the_second_centre_gives_what_the_first_does_not(
    centre, new_centre, clean, tmp_path, fault
):
    def spoil(service, query, reply):
        if fault == "no responses":
            return 500 if service == "station" and query["level"] == "response" else None
        if service != "dataselect":
            return None
        if fault == "slivers":
            first_records = dict(reversed(list(mseed.by_record(reply))))
            return Answer(200, b"".join(first_records.values()))
        return Answer(429, headers={"Retry-After": 86400})

    centre.spoil = spoil
    with new_centre() as other:
        fetch(centre, tmp_path, "--provider", other.address, keys=FEW)
    assert len(waveforms(tmp_path)) == 6 and waveforms(tmp_path).items() < waveforms(clean).items()
    assert {"XA.S00.xml", "XA.S02.xml"} < files(tmp_path).keys()


def test_a_kill_at_any_of_20_moments_changes_nothing_in_the_end(three, clean, tmp_path):
    """Each run is killed a little after one of its requests, and most go on from the last."""
    rng = np.random.default_rng(0)
    killed = 0
    for _ in range(20):
        if rng.random() < 0.4:
            shutil.rmtree(tmp_path / "f", ignore_errors=True)
        process = start(*routed(three, tmp_path / "f"), keys=QUICK)
        last = sum(len(centre.asked) for centre in three) + rng.integers(4, 13)
        deadline = time.monotonic() + 60
        while process.poll() is None and sum(len(centre.asked) for centre in three) < last:
            assert time.monotonic() < deadline
            time.sleep(0.002)
        time.sleep(rng.uniform(0, 0.15))
        killed += process.poll() is None
        process.kill()
        process.communicate()
        if (tmp_path / "f").exists():
            resumed = shutil.copytree(tmp_path / "f", tmp_path / "resumed")
            for claim in resumed.glob(".claim-*"):
                claim.unlink()
            call(*routed(three, resumed), keys=QUICK)
            assert files(resumed) == files(clean)
            shutil.rmtree(resumed)
    assert killed >= 10


def test_a_login_and_a_token_go_only_to_their_own_centre(three, tmp_path, monkeypatch):
    first, second, third = three
    first.login = "me", "first-secret"
    second.login, second.token = ("guest", "second-secret"), "-----BEGIN PGP MESSAGE-----"
    third.login = "me", "from-the-environment"
    (tmp_path / "token").write_text(second.token)
    entry = f"machine 127.0.0.1:{first.server_port} login me password first-secret\n"
    (tmp_path / ".netrc").write_text(entry + "default login me password other\n")
    (tmp_path / ".netrc").chmod(0o600)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("SEISBATCH_FDSN_USER", third.login[0])
    monkeypatch.setenv("SEISBATCH_FDSN_PASSWORD", third.login[1])
    tokens = json.dumps({second.address: "~/token"})
    output = call(*routed(three, tmp_path / "f"), keys=[*QUICK, f"fetch.eida_tokens={tokens}"])
    assert len(waveforms(tmp_path / "f")) == 3 * len(FAR) and "is not used with several" in output
    logins = [{headers.get("Authorization", "")[:22] for headers, _ in one.seen} for one in three]
    assert logins == [{"", 'Digest username="me", '}, {"", 'Digest username="guest'}, {""}]
    assert [second.token in str(centre.seen) for centre in three] == [False, True, False]


def test_stations_are_thinned_to_one_with_data_in_each_cell(centre, tmp_path):
    whole = centre.dataselect
    centre.dataselect = lambda lines: whole(lines.replace("XA S00", "XA NONE"))
    fetch(centre, tmp_path, keys=[*QUICK, "fetch.cell_deg=90"])
    # All lie between 90° and 180° east, south of the equator. S00 would have been the first.
    assert {code[:6] for code in waveforms(tmp_path)} == {"XA.S02"}
    fetch(centre, tmp_path / "fine", keys=[*QUICK, "fetch.cell_deg=10"])
    assert 4 <= len(waveforms(tmp_path / "fine")) / 3 <= 8


def test_stations_are_chosen_by_where_their_path_reflects(centre, tmp_path):
    def middle_longitude(place):
        """Search a grid for the point that is nearest to both ends."""
        grid = np.meshgrid(np.arange(-40, 40, 0.1), np.arange(60, 110, 0.1))
        arcs = [locations2degrees(*grid, *end) for end in ((10, 20), place)]
        return grid[1].flat[np.square(arcs).sum(axis=0).argmin()]

    fetch(centre, tmp_path, keys=[*QUICK, "fetch.bounce_region=[-60, 60, 78.3, 85.5]"])
    expected = {name for name, place in FAR.items() if 78.3 < middle_longitude(place) < 85.5}
    assert {code[:6] for code in waveforms(tmp_path)} == expected and 3 < len(expected) < 15


def test_waveforms_go_straight_into_the_archive_and_are_stored_once(centre, clean, tmp_path):
    archive = tmp_path / "a"
    fetch(centre, tmp_path / "f", "--archive", archive, keys=FEW)
    assert "57 fetched" in fetch(centre, tmp_path / "f", "--archive", archive)
    assert not list(tmp_path.rglob("*.mseed"))
    call("ingest", tmp_path / "f", "--out", archive, "--prune")
    found = {
        trace.sensor + trace.component: (trace.start_ns, trace.samples.tobytes())
        for record in stored(archive)
        for trace in record.traces
        if trace.response
    }
    assert found == waveforms(clean)
    centre.waveform_bytes = 0
    fetch(centre, tmp_path / "f", "--archive", archive)
    assert not centre.waveform_bytes
    shutil.rmtree(archive)
    assert "63 fetched" in fetch(centre, tmp_path / "f", "--archive", archive)


@pytest.mark.parametrize("version", ["fetched-v1", "fetched-v2"])
def test_a_folder_of_an_earlier_release_goes_on_without_a_download(centre, tmp_path, version):
    folder = shutil.copytree(FIXTURES / version, tmp_path / "f")
    before = waveforms(folder)
    assert "0 fetched" in fetch(centre, folder, keys=[*QUICK, "fetch.stations=S00"])
    assert not centre.waveform_bytes
    assert "3 fetched" in fetch(centre, folder, keys=FEW)
    assert len(before) == 3 and before.items() < waveforms(folder).items()
    call("ingest", folder, "--out", tmp_path / "a")
    assert len(harness.records(tmp_path / "a")) == 2
