from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logit
from sklearn.neighbors import KNeighborsClassifier

from seisbatch.core.records import Event
from seisbatch.core.times import NO_TIME, after
from seisbatch.engine.scanning.prepare import prepare_records
from seisbatch.errors import Rejected
from seisbatch.methods.surface import classical
from seisbatch.methods.surface.features import NAMES, features
from seisbatch.methods.surface.prepare import WindowParts
from tests import harness
from tests.accuracy import plain

SOURCE = np.array([6, 15, 90, 7000.0])
JOB = harness.job("surface-qc")


@pytest.fixture(scope="module")
def record():
    keys = ("simulate.distance_deg=[60, 61]", "simulate.magnitude=[6.4, 6.5]", "simulate.faults=0")
    records = harness.job("surface-qc", *keys).method.simulate(6, np.random.default_rng(0))
    return next(record for record in records if record.traces[0].start_ns < record.event.time_ns)


def changed(record, change):
    return replace(record, traces=tuple(replace(trace, **change(trace)) for trace in record.traces))


def between(record, first_s, last_s):
    """Return the part of a record between two times from the origin."""
    start_s = (record.traces[0].start_ns - record.event.time_ns) / 1e9
    first, last = round(first_s - start_s), round(last_s - start_s)
    return changed(
        record,
        lambda trace: {
            "samples": trace.samples[first:last],
            "start_ns": after(trace.start_ns, first),
        },
    )


@given(st.integers(110, 4000), st.integers(20, 4000), st.floats(-30, 30))
def test_features_agree_with_the_plain_version(length, before, decades):
    rng = np.random.default_rng(length)
    windows = [rng.standard_t(4, size) * 10**decades for size in (length, before)]
    values = features(windows[0][None], windows[1][None], SOURCE)[0]
    assert len(NAMES) == 302
    assert values == pytest.approx(plain.surface_features(*windows, SOURCE), rel=1e-6)


def test_features_are_finite_where_windows_are_silent():
    surface = np.zeros((1, 500))
    surface[0, 77] = 1
    assert np.isfinite(features(surface, np.zeros((1, 500)), SOURCE).astype("f4")).all()


@pytest.mark.parametrize("kind", ["logistic", "linear_svm", "gaussian_svm", "neighbours", "forest"])
def test_stored_learners_predict_as_scikit_learn_does(kind):
    rng = np.random.default_rng(0)
    x, new = rng.normal(3, 2, (2, 200, 6)).astype("f4")
    y = (x[:, 0] + rng.normal(size=200) > x[:, 1]).astype(int)
    arrays = classical.Classical(kind=kind).fit({"input": x, "class": y}, 0)
    estimator = KNeighborsClassifier(5) if kind == "neighbours" else classical.estimator(kind, 0)
    estimator.fit(classical.standardised(arrays, x), y)
    probability = classical.predict(kind, arrays, new)
    new = classical.standardised(arrays, new)
    if "svm" in kind:
        assert logit(probability) / 2 == pytest.approx(estimator.decision_function(new), abs=1e-3)
    else:
        assert probability == pytest.approx(estimator.predict_proba(new)[:, 1], abs=1e-5)


def test_group_velocities_are_within_a_percent_of_the_planted():
    keys = ("simulate.magnitude=[6.4, 6.8]", "simulate.faults=0", "simulate.distance_deg=[20, 150]")
    method = harness.job("surface-qc", *keys).method
    records = [
        record for seed in range(12) for record in method.simulate(3, np.random.default_rng(seed))
    ]
    errors = []
    for record in records:
        group_km_s = WindowParts.of(method.prepare(record).samples).group_km_s
        for measured_km_s, wave in ((group_km_s[0], "Rayleigh"), (group_km_s[2], "Love")):
            if record.grades[wave] == "good":
                names = [f"planted_{wave}_{period_s}s_km_s" for period_s in (30, 40, 50, 60)]
                errors.append(measured_km_s / [record.header(name) for name in names] - 1)
    assert len(errors) > 40
    assert np.percentile(np.abs(errors), 80, axis=0).max() < 0.01


def test_scores_do_not_depend_on_the_unit(record):
    def scaled(factor):
        def change(trace):
            return {"response": replace(trace.response, gain=trace.response.gain / factor)}

        return changed(record, change)

    windows = prepare_records(JOB, [scaled(1), scaled(1e-18), scaled(1e12)], "").windows
    picks = JOB.method.detector(JOB.model, torch.device("cpu"))(windows).picks
    assert np.ptp(logit(picks["probability"]).reshape(3, 3), axis=0).max() < 1e-2


def test_a_late_start_uses_the_noise_that_there_is(record):
    assert JOB.method.prepare(between(record, 1000, 9000)).values["noise_s"] == pytest.approx(
        345, abs=15
    )


def test_a_missing_magnitude_and_depth_take_their_defaults(record):
    event = replace(record.event, magnitude=np.nan, depth_km=np.nan)
    window = JOB.method.prepare(changed(record, lambda _: {"event": event}))
    assert WindowParts.of(window.samples).features[0, -4:-2].tolist() == [6, 15]


def test_a_missing_horizontal_leaves_the_vertical(record):
    window = JOB.method.prepare(replace(record, traces=record.traces[:2]))
    assert np.isfinite(WindowParts.of(window.samples).arrival_s).tolist() == [True, False, False]
    assert "missing component" in window.values["left_out"]


def test_unusable_records_are_rejected_with_the_reason(record):
    untimed = replace(record.event, time_ns=NO_TIME)
    for bad, kind in (
        (between(record, 0, 2000), "ends too early"),
        (between(record, 1300, 9000), "starts too late"),
        (changed(record, lambda _: {"event": untimed}), "no origin time"),
        (changed(record, lambda _: {"event": Event()}), "no event"),
    ):
        with pytest.raises(Rejected, match=kind):
            JOB.method.prepare(bad)
