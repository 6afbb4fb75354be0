"""Review by eye: the page in a real browser, and what its verdicts do to each method's results."""

import json
import shutil
from pathlib import Path

import numpy as np
import obspy
import pandas as pd
import pytest
from cartopy import crs
from scipy import stats
from scipy.io import netcdf_file

from seisbatch.engine.job import load_settings
from seisbatch.engine.review import store
from seisbatch.jobfile.checking import bundled_names
from seisbatch.report.views import from_text
from seisbatch.storage.files import digest
from tests.described import undescribed
from tests.helpers import call, spawn, summary, table, write_event, write_sac
from tests.reviewing import JOBS, Finished, embedded, later, saved

#: The figure that is each job's map.
MAPS = {
    "ss": "map-records-10",
    "pcp": "map",
    "pmp": "map-moho",
    "surface-qc": "map-events",
}


@pytest.mark.parametrize("job", JOBS)
def test_verdicts_by_key_reach_the_picks_and_the_map(job, finished, browser_page, tmp_path):
    done, page = finished(job), browser_page
    before = done.picks.set_index(["record_id", "phase"])
    map_before = (done.out / "figures" / f"{MAPS[job]}.png").read_bytes()
    items = embedded(done.out / "review.html")["items"]
    names = [(item["name"].get("record_id"), item["name"]["phase"]) for item in items]
    rows = [row for row, name in enumerate(names) if name[0] and name[1] != "SS"]
    if job == "ss":  # a precursor counts only if its SS does
        rows = [row for row in rows if before["accepted"][names[row][0], "SS"]]
    rejected, moved, undone = [row for row in rows if items[row]["accepted"]][:3]
    event = names[rejected][0].partition(".")[0]  # or the two could cancel in a share by event
    taken = next(row for row in rows if not items[row]["accepted"] and event not in names[row][0])

    page.goto((done.out / "review.html").as_uri())
    keys = {rejected: ["r"], moved: ["Shift+L", "j", "a"], undone: ["r", "u", "ArrowRight"]}
    keys[taken] = ["2", "ArrowRight"]
    for row in range(max(keys) + 1):
        assert page.inner_text("#title") == ", ".join(names[row])
        for key in keys.get(row, ["ArrowRight"]):
            page.keyboard.press(key)
    page.reload()
    assert "3 judged, 3 not yet saved" in page.inner_text("output")
    assert "Verdicts stored: 3," in done.review("--apply", saved(page, tmp_path / "labels.csv"))
    assert "1 accepted, 1 rejected and 1 moved" in done.run()

    after = done.picks.set_index(["record_id", "phase"])
    assert set(after.index[after["reviewed"]]) == {names[row] for row in (rejected, moved, taken)}
    assert after["declined"][names[rejected]] == "rejected by the reviewer"
    assert after["accepted"][[names[taken], names[moved], names[undone]]].all()
    shift_s = (after["offset_s"] - before["offset_s"]).dropna()
    assert shift_s[names[moved]] == pytest.approx(9 * items[moved]["step"], abs=0.003)
    times = [pd.Timestamp(picks["time"][names[moved]]) for picks in (before, after)]
    assert (times[1] - times[0]).total_seconds() == pytest.approx(shift_s[names[moved]], abs=0.003)
    assert (shift_s.drop(names[moved]) == 0).all()
    assert (done.out / "figures" / f"{MAPS[job]}.png").read_bytes() != map_before
    assert not undescribed(done.out)


@pytest.fixture
def onsets(tmp_path):
    """Return a finished onset job, some of whose names look like markup and formulas."""
    for number in range(4):
        write_event(tmp_path / "in", number)
    write_sac(tmp_path / "in" / "odd.sac", kstnm='<b>,"x')
    call("ingest", tmp_path / "in", "--out", tmp_path / "archive")
    done = Finished("onset", tmp_path / "archive", tmp_path / "out", [])
    done.run()
    return done


def test_grades_polarities_and_comments_stay_as_typed(onsets, browser_page, tmp_path):
    page, words = browser_page, '=1+1, "</script><img src=x onerror=fail()>"'
    picks = onsets.picks
    (odd,) = picks.loc[picks["source_file"] == "odd.sac", "record_id"]
    onsets.review("--station", odd.split(".")[2], "--page", tmp_path / "odd.html")
    page.goto((tmp_path / "odd.html").as_uri())
    assert page.inner_text("#title") == f"{odd}, P"
    for key in "2pc":
        page.keyboard.press(key)
    page.keyboard.type(words)
    page.keyboard.press("Enter")
    page.goto((onsets.out / "review.html").as_uri())  # another page of the job has the same work
    labels = saved(page, tmp_path / "labels.csv")
    assert table(labels)["comment"].tolist() == [f"'{words}"]
    onsets.review("--apply", labels)
    polarity = onsets.pick(odd, "P")["polarity"]
    onsets.run()
    pick = onsets.pick(odd, "P")
    assert (pick["grade"], pick["polarity"], pick["timed_by"]) == ("fair", -polarity, "picker")
    assert [verdict.comment for verdict in store.read(onsets.out).verdicts.values()] == [words]

    # On another computer, confirming the stored verdict keeps all of it.
    before = store.read(onsets.out).verdicts
    onsets.review("--station", odd.split(".")[2], "--page", tmp_path / "odd.html")
    page.evaluate("localStorage.clear()")
    page.goto((tmp_path / "odd.html").as_uri())
    assert page.inner_text("#verdict") == "The stored verdict stands: fair."
    page.keyboard.press("a")
    onsets.review("--apply", saved(page, tmp_path / "again.csv"))
    assert store.read(onsets.out).verdicts == before


def test_verdicts_outlast_another_picker_and_a_deleted_work_and_can_be_withdrawn(onsets, tmp_path):
    first, second = (pick for _, pick in onsets.picks[-2:].iterrows())
    time = later(second["time"], 0.5)
    shutil.rmtree(onsets.out / "work")
    onsets.apply(
        [
            {"record_id": first["record_id"], "accepted": False},
            {"source_file": second["source_file"], "time": time},
        ]
    )
    onsets.run("picker=stalta")
    assert not onsets.pick(first["record_id"], "P")["accepted"]
    moved = onsets.pick(second["record_id"], "P")
    assert pd.Timestamp(moved["time"]) == pd.Timestamp(time) and moved["timed_by"] == "reviewer"
    assert table(onsets.out / "verdicts.csv")["in_force"].tolist() == [True, True]

    call("export", onsets.out, "--format", "quakeml", "--out", tmp_path / "picks.xml")
    exported = [pick for event in obspy.read_events(tmp_path / "picks.xml") for pick in event.picks]
    (manual,) = (pick for pick in exported if pick.evaluation_mode == "manual")
    assert manual.time == obspy.UTCDateTime(time) and manual.evaluation_status == "reviewed"

    listed = onsets.review("--list")
    assert first["record_id"] in onsets.review("--withdraw", first["record_id"])
    assert "has no verdict" in onsets.review("--withdraw", first["record_id"], status=1)
    onsets.run("picker=stalta")
    assert onsets.pick(first["record_id"], "P")["accepted"] and onsets.picks["reviewed"].sum() == 1
    assert "The job now has 2" in onsets.apply(listed)


def test_the_same_table_trains_and_evaluates(onsets, tmp_path):
    rows = [
        {"record_id": pick.record_id, "phase": "P", "grade": "good", "time": later(pick.time, 0.3)}
        for pick in onsets.picks.itertuples()
    ]
    rows[0] |= {"grade": "rejected", "time": ""}
    onsets.apply([*rows, {"group_id": "some beam", "phase": "P", "grade": "rejected"}])
    options = "--archive", onsets.archive, "--labels", tmp_path / "table.csv"
    call("evaluate", "onset", *options, "--out", tmp_path / "evaluation")
    errors = summary(tmp_path / "evaluation", "evaluation")["errors"]["first_break"]
    assert errors["count"] == len(rows) - 1 and errors["median_s"] == pytest.approx(0.3, abs=0.01)
    output = call(
        "train", "onset", *options, "--model", "shipped", "--out", tmp_path / "model",
        keys=["train.epochs=1"],
    )  # fmt: skip
    assert "no record matches" not in output and "Model:" in output


def test_each_bad_line_is_named_and_the_rest_counts(onsets):
    names, times = (onsets.picks[name].tolist()[::-1] for name in ("record_id", "time"))
    lines = {
        f"{names[0]},P,true,{times[0]},,": "",
        f"{names[1]},P,true,{times[1]},/moved/archive,c0": "is of another archive, /moved/archive",
        "gone,P,true,,,": "the archive has no record or file gone",
        f"{names[2]},P,true,{later(times[2], 30)},,": "is outside the window",
        f"{names[3]},P,true,,,": "line 7 has another verdict",
        f"{names[3]},P,false,,,": "line 6 has another verdict",
        f"{names[4]},PcP,true,,,": "this job has verdicts on P",
        f"{names[5]},P,perhaps,,,": "neither true nor false",
        f"{names[6]},P,true,noon,,": "is not a time",
        f"{names[7]},P": "2 cells under 6",
        f'{names[7]},P,"true,,,': "a quote may be out of place",
        f"{names[8]},P,false,,,": "",
    }
    header = "record_id,phase,accepted,time,archive,checksum\n"
    output = onsets.apply(header + "\n".join(lines))
    for number, fault in enumerate(lines.values(), start=2):
        said = [line for line in output.splitlines() if f"line {number}:" in line]
        assert len(said) == bool(fault) and all(fault in line for line in said), number
    assert {key[0] for key in store.read(onsets.out).verdicts} == {names[0], names[8]}
    assert "has no verdict for the job" in onsets.apply(header + "gone,P,true,,,", status=1)

    # An archive that has only moved is the same archive.
    (item,) = (
        one for one in embedded(onsets.out / "review.html")["items"] if names[1] in one["title"]
    )
    moved = f"{item['name']['record_id']},P,false,,/moved/archive,{item['checksum']}"
    assert "passed over" not in onsets.apply(header + moved)


def test_a_page_is_made_for_what_is_asked(finished):
    done = finished("ss")
    picks = done.picks.query("phase != 'SdS'").set_index(["record_id", "phase"])

    def chosen(*options):
        done.review(*options)
        names = (item["name"] for item in embedded(done.out / "review" / "chosen.html")["items"])
        return picks.loc[[(one["record_id"], one["phase"]) for one in names if "record_id" in one]]

    event = picks.index[0][0].partition(".")[0]
    of_event = chosen("--event", event, "--phase", "S660S")
    assert set(of_event.index) == {
        key for key in picks.index if event in key[0] and "660" in key[1]
    }
    by_q_value = chosen("--q-values", 0.001, 0.2, "--limit", 900)
    assert len(by_q_value) == picks["q_value"].between(0.001, 0.2).sum() > 10
    cap = table(done.out / "stacks.csv").iloc[0]
    in_cap = chosen("--cap", cap["stack"], "--phase", "SS")
    apart_deg = [
        obspy.geodetics.locations2degrees(cap["latitude"], cap["longitude"], *place)
        for place in in_cap[["bounce_latitude", "bounce_longitude"]].to_numpy()
    ]
    assert len(in_cap) == cap["count"] and max(apart_deg) < 45.3
    assert "No pick fits --station" in done.review("--station", "NONE", status=1)
    assert "no cap, cell or beam named" in done.review("--cap", "nowhere", status=1)
    assert "does not go with" in done.review("--list", "--event", event, status=1)


def test_verdicts_reach_the_stacks_on_any_number_of_ranks(finished):
    done = finished("ss")
    stacks = table(done.out / "stacks.csv").dropna(subset="thickness_km").set_index("stack")
    picks = done.picks
    whole = picks[picks["accepted"] & (picks["phase"] != "SdS")].groupby("record_id").size() == 3
    dropped, nudged, swung = whole.index[whole][:3]
    before = {name: done.pick(name, "S410S") for name in (nudged, swung)}
    stacked = embedded(done.out / "report.html", "details")[0]["title"]
    rows = [
        {"record_id": dropped, "phase": "SS", "accepted": False},
        {"record_id": dropped, "phase": "S410S", "accepted": True},
        {"record_id": nudged, "phase": "SS", "time": later(done.pick(nudged, "SS")["time"], 1)},
        {"record_id": swung, "phase": "SS", "time": later(done.pick(swung, "SS")["time"], 9)},
        {"group_id": stacks.index[0], "phase": "S410S", "accepted": False},
    ]
    done.apply(rows)
    spawn("gather", "ss", "--out", done.out, "--ranks", 2, keys=done.keys)
    assert done.pick(dropped, "S410S")["declined"] == "SS declined"
    assert done.pick(swung, "S410S")["declined"] == "SS was moved"
    after = done.pick(nudged, "S410S")
    assert after["accepted"] and after["time"] == before[nudged]["time"]
    assert after["offset_s"] == pytest.approx(before[nudged]["offset_s"] - 1, abs=0.003)
    idle = table(done.out / "verdicts.csv").query("not in_force")
    assert idle[["record_id", "phase"]].to_numpy().tolist() == [[dropped, "S410S"]]
    cap = table(done.out / "stacks.csv").set_index("stack").loc[stacks.index[0]]
    assert np.isnan(cap["depth_410_km"]) and np.isfinite(cap["depth_660_km"])
    count = int(stacked.partition("(")[2].split()[0])
    assert f"({count - 1} records)" in embedded(done.out / "report.html", "details")[0]["title"]


def test_a_verdict_makes_a_pick_where_the_picker_has_none(finished):
    done = finished("ss")
    main = done.picks.query("phase == 'SS' and accepted").iloc[0]
    done.apply(
        [
            {"record_id": main["record_id"], "phase": phase, "time": later(main["time"], offset_s)}
            for phase, offset_s in (("S660S", -230), ("S410S", 33))
        ]
    )
    assert "Verdicts that cannot take effect: 1" in done.run("scan.precursors_s=[-190, -50]")
    reviewed = table(done.out / "picks.csv").query("reviewed")
    assert "nearer to another phase" in reviewed.query("phase == 'S410S'")["declined"].tolist()
    (made,) = reviewed.query("phase == 'S660S'").itertuples()
    assert made.accepted and made.offset_s == pytest.approx(-230, abs=0.003)
    assert (
        np.isnan(made.probability) and np.isnan(made.q_value) and made.polarity == main["polarity"]
    )


def test_a_rejected_cell_and_rejected_records_leave_the_moho(finished):
    done = finished("pmp")
    cells = table(done.out / "moho.csv").set_index("cell")
    cell = cells.index[cells["accepted"]][0]
    unfitted = cells.index[cells["declined"].fillna("").str.startswith(("no peak", "too few"))][:1]
    before, median_km = done.picks, summary(done.out)["moho"]["median_km"]
    names = before.loc[before["accepted"], "record_id"][:2]
    output = done.apply(
        [
            {"group_id": cell, "accepted": False},
            *({"group_id": name, "phase": "PmP", "accepted": True} for name in unfitted),
            *({"record_id": name, "accepted": False} for name in names),
        ]
    )
    assert output.count("no measurement") == len(unfitted)
    assert "0 accepted, 2 rejected" in done.run()
    # No verdict changes another pick, or a q-value.
    assert done.picks["q_value"].equals(before["q_value"])
    assert (done.picks["accepted"] != before["accepted"]).sum() == 2
    assert summary(done.out)["moho"]["unreviewed_median_km"] == median_km
    after = table(done.out / "moho.csv").set_index("cell").loc[cell]
    assert after["reviewed"] and not after["accepted"] and np.isnan(after["moho_km"])
    assert summary(done.out)["moho"]["not_stacked"]["rejected by the reviewer"] == 2
    done.apply([{"record_id": name, "accepted": False} for name in before["record_id"]])
    assert "no depth is given (rejected by the reviewer)" in done.run()


@pytest.mark.parametrize("job", JOBS)
def test_an_audit_hides_its_decoys_and_counts_the_answers(job, finished, browser_page, tmp_path):
    done, page = finished(job), browser_page
    done.review("--audit", "--limit", 24)
    path = done.out / "review" / "audit.html"
    items = embedded(path)["items"]
    drawn = [store.read(done.out).audit[item["name"]["audit_id"]] for item in items]
    accepted = set(map(tuple, done.picks.query("accepted")[["record_id", "phase"]].to_numpy()))
    assert all(one.decoy or (one.record_id, one.phase) in accepted for one in drawn)
    assert len(drawn) <= 24 and 0.1 < np.mean([one.decoy for one in drawn]) < 0.45
    # Only the waveform and the place of the mark differ between a pick and a decoy of one phase.
    assert not any(one.record_id.partition("#")[0] in path.read_text() for one in drawn)
    assert all(set(item) == {"name", "title", "caption", "position", "view"} for item in items)
    assert not any(item["view"]["predicted"] or item["caption"] for item in items)
    of_decoys = [one.record_id.partition("#")[0] for one in drawn if one.decoy]
    assert len(set(of_decoys)) == len(of_decoys)
    if job == "surface-qc":
        shares = [item["position"] / item["view"]["focus"][1] for item in items]
        assert np.ptp(shares) < 0.01

    rng = np.random.default_rng(0)
    answers = pd.DataFrame([vars(one) for one in drawn]).assign(
        accepted=rng.random(len(drawn)) < 0.6
    )
    page.goto(path.as_uri())
    for answer in answers["accepted"]:
        page.keyboard.press("a" if answer else "r")
    done.review("--apply", saved(page, tmp_path / "audit.csv"))
    assert "false by eye" in done.run(command="gather") and not done.picks["reviewed"].any()
    values = summary(done.out)
    for phase, of_phase in answers.drop_duplicates(
        ["record_id", "phase", "decoy"], keep="last"
    ).groupby("phase"):
        picks, decoys = (
            of_phase.loc[of_phase["decoy"] == kind, "accepted"] for kind in (False, True)
        )
        audit = values["audit"][phase]
        interval = stats.binomtest(int((~picks).sum()), len(picks)).proportion_ci()
        assert [audit["false_share_low"], audit["false_share_high"]] == pytest.approx(
            interval, abs=1e-4
        )
        assert (audit["decoys"], audit["decoys_taken"]) == (len(decoys), decoys.sum())
        assert audit["false_share_by_decoys"] == values["decoys"][phase]["false_share"]
    if job == "pcp":
        assert "is not counted" in done.run("gather.max_q_value=0.01", command="gather")
        assert f"{len(drawn)} answers" in done.review("--withdraw", "audit-*")
        assert "audit" not in done.run(command="gather").lower().replace(str(done.out).lower(), "")


def test_a_click_on_the_map_shows_that_cap_and_tables_sort_and_fold(finished_once, browser_page):
    done, page = finished_once("ss"), browser_page
    page.goto((done.out / "report.html").as_uri())
    stacks = table(done.out / "stacks.csv").dropna(subset="thickness_km")
    cap = stacks.loc[stacks["latitude"].abs().idxmin()]
    # The figure is 11 inches wide, and its first panel is centred on 180° E.
    projection = crs.Robinson(central_longitude=180)
    x, y = projection.transform_point(cap["longitude"], cap["latitude"], crs.Geodetic())
    image = page.locator("#map-stacks-45 img")
    inch = image.bounding_box()["width"] / 11
    scale = 0.41 * 11 * inch / np.ptp(projection.x_limits)
    image.click(position={"x": 0.21 * 11 * inch + x * scale, "y": 0.535 * 2.65 * inch - y * scale})
    shown = page.inner_text("dialog")
    assert f"Cap {cap['stack']} ({cap['count']:.0f} records)" in shown
    assert f"peak at {cap['depth_410_km']:.0f} ±" in shown and shown.count(".XX.") >= 5
    assert page.locator("dialog path.trace").count() == 5
    page.keyboard.press("Escape")

    provenance = page.locator("section", has_text="Provenance").last
    cells = provenance.locator("tbody tr:visible td:first-child")
    assert cells.count() == 12
    provenance.locator("button.fold").click()
    provenance.locator("th").first.click()
    names = cells.all_inner_texts()
    assert len(names) > 12 and names == sorted(names)


def test_the_stack_on_the_page_is_that_of_the_file(finished_once):
    out = finished_once("ss").out
    name = table(out / "stacks.csv")["stack"][0]
    (group,) = (one for one in embedded(out / "report.html", "details") if one["name"] == name)
    waveform = group["view"]["waveform"]
    samples = np.nan_to_num(from_text(waveform["data"]))
    with netcdf_file(out / "stack_traces.nc", mmap=False) as file:
        times_s = waveform["start"] + waveform["step"] * np.arange(len(samples))
        stored = np.interp(times_s, file.variables["time"][:], file.variables["amplitude"][0])
    assert np.corrcoef(samples, np.nan_to_num(stored))[0, 1] > 0.999


def test_the_first_format_of_the_verdicts(tmp_path):
    fixture = Path(__file__).parents[1] / "fixtures" / "review-v1"
    review = store.read(fixture)
    moved, rejected = sorted(review.verdicts.values(), key=lambda verdict: verdict.group_id)
    assert (moved.time_ns, moved.grade, moved.polarity) == (1584228631500000000, "fair", -1)
    assert rejected.group_id == "20200314T233000.NA.ONE" and not rejected.accepted
    assert [item.accepted for item in review.audit.values()] == [True, None]

    path = shutil.copytree(fixture, tmp_path / "out") / "review" / "verdicts.json"
    path.write_text(json.dumps({"format_version": 2}))
    assert "later release" in call("review", tmp_path / "out", "--list", status=1)
    path.write_text("{")
    assert "is damaged" in call("review", tmp_path / "out", "--list", status=1)


@pytest.mark.parametrize("job", bundled_names("jobs"))
def test_the_keys_in_a_summary_find_the_results_of_their_job(job):
    settings = load_settings(job)
    again = type(settings)(**json.loads(settings.model_dump_json()))
    keys = [digest(one.prepare_key(), one.scan_key()) for one in (settings, again)]
    assert keys[0] == keys[1]
