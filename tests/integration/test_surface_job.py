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
    out = tmp_path_factory.mktemp("qc")
    call("run", "surface-qc", "--archive", archive, "--out", out, keys=WIDE)
    return out


@pytest.fixture(scope="module")
def common(archive, out):
    """Return the job and the archive as arguments, with the windows that `out` has prepared."""
    return "surface-qc", "--archive", archive, "--cache", out / "work" / "windows"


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


def test_all_six_learners_are_compared(common, tmp_path):
    call("evaluate", *common, "--out", tmp_path, keys=["evaluate.sizes=[100]"])
    evaluation = summary(tmp_path, "evaluation")
    # The shipped model's AUC on these 160 records is 0.955, with a standard error of about 0.012.
    assert evaluation["auc"] > 0.92
    # The learners are tested on 32 records, where their AUCs of 0.77 to 0.9 scatter by 0.05.
    aucs = [row["auc"] for row in evaluation["learners"].values()]
    assert len(aucs) == 6 and min(aucs) > 0.62 and max(aucs) > 0.75


def test_a_forest_is_trained_and_used(common, tmp_path):
    model = tmp_path / "model"
    call("train", *common, "--out", model, keys=["learner=forest"])
    keys = ["learner=forest", "evaluate.learners=[]"]
    call("evaluate", *common, "--out", tmp_path, "--model", model, keys=keys)
    evaluation = summary(tmp_path, "evaluation")
    assert (evaluation["counts"]["trained_on"], evaluation["counts"]["evaluated"]) == (144, 16)
    # On 48 waveforms the accuracy is 0.85 ± 0.06, and the AUC 0.95 ± 0.04. To call them all poor
    # would be right for 69%, so it is the AUC that shows a forest which has learnt nothing.
    assert evaluation["accuracy"] > 0.67 and evaluation["auc"] > 0.8


def test_training_on_one_class_is_refused(archive, common, tmp_path):
    rows = [f"{record.id},{wave},A\n" for record in stored(archive) for wave in record.grades]
    (tmp_path / "l.csv").write_text("record_id,phase,grade\n" + "".join(rows))
    options = "--labels", tmp_path / "l.csv", "--out", tmp_path / "m"
    assert "of one class" in call("train", *common, *options, status=1)


def test_a_review_by_keys_gives_labels_that_train_reads(common, out, tmp_path, browser_page):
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
    options = "--labels", tmp_path / "labels.csv", "--model", "shipped", "--out", tmp_path / "m"
    output = call("train", *common, *options, keys=["train.epochs=1"])
    assert "no record matches" not in output and "Model:" in output
