import pandas as pd
import pytest

from tests.helpers import call, stored, summary, table

WIDE = ["gather.reject_below=0.02", "gather.accept_from=0.98"]


@pytest.fixture(scope="module")
def archive(simulated):
    return simulated(
        "surface-qc", 160, "simulate.records_per_event=4", "simulate.distance_deg=[10, 80]"
    )


@pytest.fixture(scope="module")
def out(archive, tmp_path_factory):
    call(
        "run",
        "surface-qc",
        "--archive",
        archive,
        "--out",
        out := tmp_path_factory.mktemp("qc"),
        keys=WIDE,
    )
    return out


def test_grades_follow_the_two_thresholds_and_screening_narrows_the_scatter(out):
    records = table(out / "records.csv")
    expected = pd.cut(
        records["probability"], [-1, 0.02, 0.98, 2], labels=["rejected", "marginal", "accepted"]
    )
    assert records["grade"].tolist() == expected.tolist()
    assert all(
        row["accepted_scatter_km_s"] < row["scatter_km_s"]
        for row in summary(out)["group_velocities"]
    )


def test_all_six_learners_are_compared(archive, out, tmp_path):
    cache = ("--cache", out / "work" / "windows")
    call(
        "evaluate",
        "surface-qc",
        "--archive",
        archive,
        "--out",
        tmp_path,
        *cache,
        keys=["evaluate.sizes=[100]"],
    )
    found = summary(tmp_path, "evaluation")
    assert found["auc"] > 0.95
    assert (
        len(found["learners"]) == 6 and min(row["auc"] for row in found["learners"].values()) > 0.75
    )


def test_a_forest_is_trained_and_used(archive, out, tmp_path):
    common = (
        "surface-qc",
        "--archive",
        archive,
        "--set",
        "learner=forest",
        "--cache",
        out / "work" / "windows",
    )
    call("train", *common, "--out", tmp_path / "model")
    call(
        "evaluate",
        *common,
        "--out",
        tmp_path,
        "--model",
        tmp_path / "model",
        keys=["evaluate.learners=[]"],
    )
    found = summary(tmp_path, "evaluation")
    assert (found["counts"]["trained_on"], found["counts"]["evaluated"]) == (144, 16)
    assert found["accuracy"] > 0.75


def test_training_on_one_class_is_refused(archive, out, tmp_path):
    rows = [f"{r.id},{wave},A\n" for r in stored(archive) for wave in r.grades]
    (tmp_path / "l.csv").write_text("record_id,phase,grade\n" + "".join(rows))
    options = ("--labels", tmp_path / "l.csv", "--cache", out / "work" / "windows")
    assert "of one class" in call(
        "train", "surface-qc", "--archive", archive, "--out", tmp_path / "m", *options, status=1
    )


def test_a_review_by_keys_gives_labels_that_train_reads(archive, out, tmp_path, browser_page):
    page = browser_page
    page.goto((out / "review.html").as_uri())
    titles = []
    for key in "arar":
        titles.append(page.inner_text("#title"))
        page.keyboard.press(key)
    page.reload()  # verdicts outlast the page
    page.keyboard.press("ArrowLeft")
    page.keyboard.press("a")
    with page.expect_download() as download:
        page.keyboard.press("s")
    download.value.save_as(tmp_path / "labels.csv")
    saved = table(tmp_path / "labels.csv")
    assert (saved["record_id"] + ", " + saved["phase"]).tolist() == titles
    assert saved["grade"].tolist() == ["accepted", "rejected", "accepted", "accepted"]
    options = (
        "--labels",
        tmp_path / "labels.csv",
        "--model",
        "shipped",
        "--cache",
        out / "work" / "windows",
    )
    said = call(
        "train",
        "surface-qc",
        "--archive",
        archive,
        "--out",
        tmp_path / "m",
        *options,
        keys=["train.epochs=1"],
    )
    assert "no record matches" not in said and "Model:" in said
