"""What users of FDSN services have reported, each with its right result."""

import io
import re
import time

import numpy as np
import obspy
import pytest

from seisbatch.fetch import event_files
from tests.fdsn import Answer
from tests.fetching import DATES, FAR, FEW, QUICK, RECORD_BYTES, fetch, waveforms, without
from tests.helpers import ORIGIN, call, make_event, stored, summary, table

ONE = (*QUICK, "fetch.stations=S00")
TWO_DAYS = ("--start", "2020-03-13", "--end", "2020-03-15")


def earlier_events(count, step_s=3600):
    """Return events before the true one. The centre has no samples of them."""
    return [make_event(ORIGIN - 9000 - step_s * number) for number in range(count)]


def in_waveforms(change):
    """Return a `spoil` that applies `change(query, reply)` to the replies of dataselect alone."""
    return lambda service, query, reply: change(query, reply) if service == "dataselect" else None


def failed(folder):
    return table(folder / ".fetch" / "failures.csv")


@pytest.mark.parametrize("fault", ["500", "junk", "silence"])
def test_a_station_that_breaks_every_reply_fails_alone(centre, clean, tmp_path, fault):
    def change(query, _):
        if " S08 " not in query:
            return None
        time.sleep(2.2 if fault == "silence" else 0)
        return (b"Segmentation fault", 18) if fault == "junk" else 500

    centre.spoil = in_waveforms(change)
    keys = [*QUICK, "fetch.timeout_s=2", "fetch.tries=1"] if fault == "silence" else QUICK
    assert "3 failed" in fetch(centre, tmp_path, keys=keys)
    assert set(waveforms(tmp_path)) == without(waveforms(clean), "S08")
    assert failed(tmp_path)["request"].str.contains("S08").tolist() == [True] * 3


def test_a_station_that_fails_for_many_events_stops_no_run(centre, tmp_path):
    centre.catalog.extend(earlier_events(5))
    centre.spoil = in_waveforms(lambda query, _: 500 if " S00 " in query else None)
    keys = (*QUICK, "fetch.stations=S00,S02,S04")
    for news in ("6 fetched", "0 fetched"):
        assert news in fetch(centre, tmp_path, keys=keys)
        assert len(failed(tmp_path)) == 18


def test_the_stations_after_one_that_ends_the_reply_are_asked_again(centre, clean, tmp_path):
    def change(query, _):
        before = centre.dataselect(query.partition("XA S08")[0])
        return Answer(200 if before else 204, before)

    centre.spoil = in_waveforms(change)
    fetch(centre, tmp_path)
    assert set(waveforms(tmp_path)) == without(waveforms(clean), "S08")


def test_forbidden_stations_cost_a_user_with_a_login_no_other(centre, clean, tmp_path, monkeypatch):
    centre.login = "me", "secret"
    centre.spoil = in_waveforms(lambda query, _: 403 if re.search(" S0[024] ", query) else None)
    monkeypatch.setenv("SEISBATCH_FDSN_USER", "me")
    monkeypatch.setenv("SEISBATCH_FDSN_PASSWORD", "wrong")
    assert "refuses the login" in fetch(centre, tmp_path, status=1)
    monkeypatch.setenv("SEISBATCH_FDSN_PASSWORD", "secret")
    fetch(centre, tmp_path)
    assert set(waveforms(tmp_path)) == without(waveforms(clean), "S00", "S02", "S04")


@pytest.mark.parametrize("listed", ["Z", "12Z"])
def test_a_station_gives_the_first_kind_with_all_components_and_data(centre, tmp_path, listed):
    """The job prefers LH, which the station lists. But it has one component, or no data."""
    text = centre.stations["XA.S00"]
    channels = re.findall(rb'(?s)<Channel code="BH[%b]".*?</Channel>' % listed.encode(), text)
    slow = b"".join(channels).replace(b'code="BH', b'code="LH')
    centre.stations["XA.S00"] = text.replace(b"</Station>", slow + b"</Station>")
    fetch(centre, tmp_path, keys=ONE)
    assert sorted(code[-3:] for code in waveforms(tmp_path)) == ["BH1", "BH2", "BHZ"]
    asked = "".join(query for service, _, query, _ in centre.asked if service == "dataselect")
    assert (" LH" in asked) == (len(listed) == 3)
    centre.asked.clear()
    fetch(centre, tmp_path, keys=ONE)
    assert "dataselect" not in {service for service, *_ in centre.asked}


def test_a_gap_is_asked_for_again_while_its_event_is_young(centre, clean, tmp_path, monkeypatch):
    def gapped(_, reply):
        return Answer(200, reply[:RECORD_BYTES] + reply[2 * RECORD_BYTES :])

    centre.spoil = in_waveforms(gapped)
    assert "1 are incomplete" in fetch(centre, tmp_path, keys=ONE)
    centre.spoil = lambda *_: None
    assert "0 fetched" in fetch(centre, tmp_path, keys=ONE)  # the event is years old
    monkeypatch.setattr(event_files, "_RECENT_DAYS", 1e6)
    assert "1 fetched" in fetch(centre, tmp_path, keys=ONE)
    assert waveforms(tmp_path).items() < waveforms(clean).items()


@pytest.mark.parametrize("name", ["event", "station", "dataselect"])
@pytest.mark.parametrize(("status", "words"), [(404, "has no"), (410, "has retired its")])
def test_a_missing_service_is_named_at_once(centre, tmp_path, name, status, words):
    centre.spoil = lambda service, *_: status if service == name else None
    output = fetch(centre, tmp_path, keys=["fetch.stations=S00"], status=1)
    assert f"{words} {name} service (HTTP {status}: Something is wrong)" in output
    assert sum(service == name for service, *_ in centre.asked) <= 2


def test_404_from_a_service_that_exists_means_no_data(centre, tmp_path):
    centre.catalog.clear()
    centre.spoil = lambda service, query, reply: None if reply else 404
    assert "Events: 0" in fetch(centre, tmp_path)


def test_the_address_of_a_service_is_refused_with_that_of_its_centre(centre, tmp_path):
    pasted = f"{centre.address}/fdsnws/dataselect/1/query"
    output = call("fetch", "ss", "--provider", pasted, *DATES, "--out", tmp_path, status=1)
    assert "dataselect service" in output and f"Give {centre.address} instead" in output


@pytest.mark.parametrize("cap", ["refuses", "cuts"])
def test_all_events_come_from_a_centre_that_caps_its_replies(centre, tmp_path, cap):
    centre.catalog.extend(earlier_events(40))

    def spoil(service, query, reply):
        if service != "event" or reply.count(b"</event>") <= 13:
            return None
        if cap == "refuses":
            return Answer(400, b"Error 400: Bad Request\n\n41 events exceeds search limit of 13.")
        newest = io.BytesIO()
        obspy.read_events(io.BytesIO(reply))[:13].write(newest, "QUAKEML")
        return Answer(200, newest.getvalue())

    centre.spoil = spoil
    assert "Events: 41" in fetch(centre, tmp_path, *TWO_DAYS, "--dry-run", keys=ONE)


def test_an_unknown_type_is_fetched_and_one_that_does_not_exist_is_named(centre, tmp_path):
    centre.catalog.extend(earlier_events(1))
    centre.catalog[0].event_type, centre.catalog[1].event_type = "earthquake", "not existing"
    centre.spoil = lambda service, _, reply: (
        Answer(200, reply.replace(b">earthquake<", b">unknown<")) if service == "event" else None
    )
    output = fetch(centre, tmp_path / "f", keys=ONE)
    assert "Events: 1" in output and "3 fetched" in output
    assert f"{centre.catalog[0].resource_id} has the type 'unknown'" in output
    assert f"{centre.catalog[1].resource_id} is typed as not existing" in output
    call("ingest", tmp_path / "f", "--out", tmp_path / "a")
    assert stored(tmp_path / "a")[0].event.depth_km == 15


@pytest.mark.parametrize("how", ["deleted", "typed", "smaller"])
def test_a_deleted_event_gives_no_more_results_until_it_returns(centre, tmp_path, how):
    def scheduled_run():
        output = fetch(centre, tmp_path / "f", keys=FEW)
        output += call("ingest", tmp_path / "f", "--out", tmp_path / "a", "--prune")
        paths = "--archive", tmp_path / "a", "--out", tmp_path / "o"
        return output + call("run", "ss", *paths, keys=["picker=xcorr"])

    original = centre.catalog.copy()
    scheduled_run()
    if how == "deleted":
        centre.catalog.clear()
    elif how == "typed":
        centre.catalog[0].event_type = "not existing"
    else:  # it leaves the job's range of magnitudes, and is deleted only later
        centre.catalog[0].magnitudes[0].mag = 5.9
        assert "ithdrawn" not in scheduled_run() and summary(tmp_path / "o")["counts"]["ok"] == 2
        centre.catalog.clear()
    output = scheduled_run()
    assert "Withdrawn: event-20200314T233000000" in output and "event withdrawn 2" in output
    assert not len(table(tmp_path / "o" / "picks.csv"))
    centre.catalog, centre.waveform_bytes = original, 0
    assert "exists after all" in scheduled_run() and not centre.waveform_bytes
    assert summary(tmp_path / "o")["counts"]["ok"] == 2


def test_a_catalogue_that_has_lost_most_events_withdraws_none(centre, tmp_path):
    centre.catalog.extend(earlier_events(4))
    fetch(centre, tmp_path, keys=ONE)
    centre.catalog.clear()
    assert "nothing was withdrawn" in fetch(centre, tmp_path, keys=ONE, status=1)
    assert b"not existing" not in (tmp_path / "events.xml").read_bytes()


@pytest.mark.parametrize("region", ["[0, 20, 170, 190]", "[0, 20, 170, -170]"])
def test_a_region_across_the_date_line_is_asked_for_on_each_side(centre, tmp_path, region):
    centre.catalog.extend(earlier_events(2))
    centre.catalog[1].origins[0].longitude, centre.catalog[2].origins[0].longitude = 175, -175
    keys = (*ONE, f"fetch.region={region}")
    assert "Events: 2" in fetch(centre, tmp_path, "--dry-run", keys=keys)
    swapped = ["fetch.region=[170, 190, 0, 20]"]
    assert "[south, north, west, east]" in fetch(centre, tmp_path, keys=swapped, status=1)


@pytest.mark.parametrize("status", [301, 308])
def test_a_redirect_is_followed_but_takes_no_login_along(
    centre, new_centre, tmp_path, monkeypatch, status
):
    with new_centre() as other:
        moved = {"Location": f"{other.address}/fdsnws/dataselect/1/query"}
        centre.spoil = in_waveforms(lambda *_: Answer(status, headers=moved))
        assert "3 fetched" in fetch(centre, tmp_path / "open", keys=ONE)
        centre.login = other.login = "me", "secret"
        monkeypatch.setenv("SEISBATCH_FDSN_USER", "me")
        monkeypatch.setenv("SEISBATCH_FDSN_PASSWORD", "secret")
        output = fetch(centre, tmp_path / "login", keys=ONE, status=1)
        assert f"redirects to {other.address}" in output
        assert not any("Authorization" in headers for headers, _ in other.seen)


def test_a_parameter_that_is_refused_is_left_out_and_other_refusals_are_quoted(centre, tmp_path):
    refusal = Answer(400, b"Error 400: Bad Request\n\nUnknown parameter\n\nUsage details are...")
    centre.spoil = lambda _, query, __: refusal if "includerestricted" in query else None
    assert "3 fetched" in fetch(centre, tmp_path, keys=ONE)
    centre.spoil = lambda service, *_: refusal if service == "station" else None
    assert "Bad Request Unknown parameter)" in fetch(centre, tmp_path, keys=ONE, status=1)


def test_what_came_before_a_centre_went_down_can_be_run(centre, tmp_path):
    centre.catalog.append(make_event(ORIGIN + 1700))
    centre.spoil = lambda *_: 503 if list(tmp_path.glob("f/waveforms/*/*.mseed")) else None
    assert "keeps failing (HTTP 503" in fetch(centre, tmp_path / "f", keys=FEW, status=1)
    call("ingest", tmp_path / "f", "--out", tmp_path / "a")
    call("run", "ss", "--archive", tmp_path / "a", "--out", tmp_path / "o")
    assert summary(tmp_path / "o")["counts"]["accepted"]["SS"] == 2


def test_a_fetch_whose_every_request_fails_is_no_success(centre, tmp_path):
    centre.spoil = in_waveforms(lambda query, _: 500 if " S" in query else None)
    output = fetch(centre, tmp_path, status=1)
    assert "Nothing was fetched" in output and "Something is wrong" in output
    assert len(failed(tmp_path)) >= 3 * len(FAR)


def test_a_large_revision_of_an_origin_reaches_the_archive(centre, tmp_path):
    for _ in range(2):
        fetch(centre, tmp_path / "f", keys=ONE)
        call("ingest", tmp_path / "f", "--out", tmp_path / "a")
        centre.catalog[0].origins[0].time += 20
        centre.catalog[0].origins[0].longitude += 3
    (record,) = stored(tmp_path / "a")
    assert (record.event.time_ns, record.event.longitude_deg) == ((ORIGIN + 20).ns, 23)


def test_samples_that_do_not_decode_are_a_failure_and_are_asked_for_again(centre, tmp_path):
    def scrambled(_, reply):
        records = np.frombuffer(reply, "u1").reshape(-1, RECORD_BYTES).copy()
        records[:, 68:76] += 1  # the first and the last sample, which the others must join
        records[:, 72:76] += 1
        return Answer(200, records.tobytes()) if reply else None

    centre.spoil = in_waveforms(scrambled)
    options = "--archive", tmp_path / "a"
    assert "none of its records decodes" in fetch(
        centre, tmp_path / "f", *options, keys=ONE, status=1
    )
    centre.spoil = lambda *_: None
    assert "3 fetched" in fetch(centre, tmp_path / "f", *options, keys=ONE)


@pytest.mark.parametrize("name", ["event", "station"])
def test_an_empty_page_is_no_empty_list(centre, tmp_path, name):
    centre.spoil = lambda service, *_: Answer(200) if service == name else None
    assert "its reply is empty" in fetch(centre, tmp_path, keys=["fetch.tries=1"], status=1)


def test_events_of_one_origin_time_stay_apart_when_the_first_is_deleted(centre, tmp_path):
    centre.catalog.append(make_event())
    centre.catalog[1].origins[0].latitude += 0.2
    paths = "--archive", tmp_path / "a", "--out", tmp_path / "o"
    for usable in (2, 1):
        fetch(centre, tmp_path / "f", keys=ONE)
        call("ingest", tmp_path / "f", "--out", tmp_path / "a")
        call("run", "ss", *paths, keys=["picker=xcorr"])
        counts = summary(tmp_path / "o")["counts"]
        assert (counts["records"], counts["ok"]) == (2, usable)
        del centre.catalog[0]
    (record,) = (record for record in stored(tmp_path / "a") if not record.problem)
    assert record.event.latitude_deg == 10.2


def test_a_station_file_without_a_response_is_a_failure_and_is_asked_for_again(centre, tmp_path):
    whole = centre.stations["XA.S00"]
    centre.stations["XA.S00"] = re.sub(rb"(?s)<Response>.*?</Response>", b"", whole)
    assert "the centre has no response for it" in fetch(centre, tmp_path, keys=ONE)
    assert b"Latitude" in (tmp_path / "stations" / "XA.S00.xml").read_bytes()
    centre.stations["XA.S00"] = whole
    assert "Failed" not in fetch(centre, tmp_path, keys=ONE)
    assert b"Stage" in (tmp_path / "stations" / "XA.S00.xml").read_bytes()


def test_a_fetched_file_that_is_cut_short_is_made_whole(centre, tmp_path):
    fetch(centre, tmp_path, keys=ONE)
    (path,) = tmp_path.glob("waveforms/*/*.mseed")
    whole = path.read_bytes()
    path.write_bytes(whole[:RECORD_BYTES])
    assert "3 fetched" in fetch(centre, tmp_path, keys=ONE)
    assert path.read_bytes() == whole


def test_a_waveform_that_a_second_centre_completes_counts_once(centre, new_centre, tmp_path):
    def gapped(_, reply):
        return Answer(200, reply[:RECORD_BYTES] + reply[2 * RECORD_BYTES :])

    centre.spoil = in_waveforms(gapped)
    with new_centre() as other:
        output = fetch(centre, tmp_path, "--provider", other.address, keys=ONE)
    assert "Stations: 1, of which 1 have" in output
    assert "3 fetched" in output and "incomplete" not in output
