import json
import os
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import aemf
from aemf import AemfError, Baseline, FaultEstimator
from tests.support import life, rigs

#: Written by the first release of the format. It must load for good: never write it again.
VERSION_1 = Path(__file__).with_name("baseline_version_1.json")
#: The same for the second. It has conditions, a held parameter, an offset and candidates.
VERSION_2 = Path(__file__).with_name("baseline_version_2.json")


def run(rng, gain=1.0):
    """The house, with a sensor whose noise rings, and a gain that wanders."""
    record = rigs.house_record(rng, 1000)
    ringing = lfilter([0.01], [1, -0.5, 0.9], rng.standard_normal(1000))
    inputs = record.inputs / gain * (1 + 0.03 * rng.standard_normal())
    return aemf.Record(record.outputs + ringing, inputs, 1)


def estimator_with(baseline):
    return FaultEstimator(rigs.house_model(), dt=1, window=300, baseline=baseline)


def test_a_version_1_file_gives_what_it_gave():
    baseline = Baseline.load(VERSION_1)
    estimator, record = estimator_with(baseline), run(np.random.default_rng(99), gain=0.5)
    estimate = estimator.estimate(record)
    track = estimator.track(record, relinearize_every=len(record))  # by the stored filters alone
    assert baseline.runs == 6 and baseline.names == ("Ri", "Ro", "Ci", "Ce")
    assert_allclose(baseline.detectable, [0.6481, 1.1381, 0.38068, 0.46555], rtol=1e-3)
    assert_allclose(
        [estimate.faults, estimate.stderr],
        [[-0.45593, -0.52914, 1.0422, 1.0224], [0.061476, 0.088511, 0.10047, 0.23705]],
        rtol=1e-2,
    )
    assert_allclose(track.stderr[:, -1], [0.075, 0.467, 0.045, 0.081], rtol=2e-2)


def test_a_version_2_file_gives_what_it_gave(tmp_path):
    baseline, model = Baseline.load(VERSION_2), life.motor_model(["R", "K"])
    estimator = FaultEstimator(model, dt=life.DT, offsets=["current"], baseline=baseline)
    record = life.motor_record(np.random.default_rng(99), 30, K=-0.02)
    estimate = estimator.estimate(record)
    assert baseline.held == pytest.approx({"b": 3.6919e-5}, rel=1e-4)
    assert_allclose(baseline.detectable, [0.012358, 0.014271], rtol=1e-3)
    assert_allclose(
        [estimate.faults, estimate.stderr], [[-0.00142, -0.01768], [0.00186, 0.00214]], atol=3e-5
    )
    assert estimator.explain(record)[0].causes == ("K",)
    baseline.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == json.loads(VERSION_2.read_text())


def test_a_version_1_file_says_what_it_cannot_do(tmp_path):
    baseline, record = Baseline.load(VERSION_1), run(np.random.default_rng(99), gain=0.5)
    baseline.save(tmp_path / "again.json")
    for each in (baseline, Baseline.load(tmp_path / "again.json")):
        diagnosis = estimator_with(each).estimate(record).diagnose()
        assert (
            diagnosis.changed
            and "Calibrate again" in str(diagnosis)
            and "Calibrate again" in str(each)
        )
        with pytest.raises(AemfError, match="cannot weigh other causes"):
            estimator_with(each).explain(record)


def test_a_saved_baseline_explains_alike(rng, tmp_path):
    plain = FaultEstimator(rigs.lag_model(faults=["K"]), dt=0.1)
    learnt = plain.calibrate([rigs.rough_lag_record(rng) for _ in range(4)])
    learnt.baseline.save(tmp_path / "rig.json")
    loaded = FaultEstimator(plain.system, dt=0.1, baseline=Baseline.load(tmp_path / "rig.json"))
    record = rigs.rough_lag_record(rng, gain=0.3)
    assert learnt.explain(record).to_pandas().equals(loaded.explain(record).to_pandas())
    assert learnt.explain(record)[0].causes


def test_a_saved_baseline_gives_the_same_numbers(rng, tmp_path):
    fresh = estimator_with(None).calibrate([run(rng) for _ in range(3)])
    fresh.baseline.save(tmp_path / "rig.json")
    loaded, record = estimator_with(Baseline.load(str(tmp_path / "rig.json"))), run(rng)
    assert_array_equal(loaded.estimate(record).covariance, fresh.estimate(record).covariance)
    assert_array_equal(loaded.track(record).stderr, fresh.track(record).stderr)
    assert str(loaded.baseline) == str(fresh.baseline) and os.listdir(tmp_path) == ["rig.json"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_editor_may_save_it_another_way(tmp_path, encoding):
    text = json.dumps(json.loads(VERSION_1.read_text()), indent="\t", sort_keys=True)
    (tmp_path / "rig.json").write_text(text, encoding, newline="\r\n")
    loaded, original = Baseline.load(tmp_path / "rig.json"), Baseline.load(VERSION_1)
    assert loaded.parameters == original.parameters and loaded.noise == original.noise


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    (tmp_path / "rig.json").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(AemfError, match="Cannot write .*No space"):
        Baseline.load(VERSION_1).save(tmp_path / "rig.json")
    assert (tmp_path / "rig.json").read_text() == "old" and os.listdir(tmp_path) == ["rig.json"]


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda text: text.replace('"version": 1', '"version": 3'), "version 3, which is newer"),
        (lambda text: text[: len(text) // 2], "not whole JSON"),
        (lambda text: text.replace('"dt": 1.0', '"dt": 2.0'), "do not match its checksum"),
        (lambda text: text.replace('"windows"', '"doors"'), "it lacks 'windows'"),
        (lambda text: text.replace('"count": 6', '"count": 5'), "'unexplained' does not hold"),
        (lambda text: text.replace('"dt": 1.0', '"dt": NaN'), "'dt' does not hold"),
        (lambda text: '{"faults": [1, 2]}', "not an aemf baseline"),
        (lambda text: "[" * 100_000, "not whole JSON"),
        (lambda text: "", "not whole JSON"),
    ],
)
def test_damage_is_named(tmp_path, change, message):
    (tmp_path / "rig.json").write_text(change(VERSION_1.read_text()))
    with pytest.raises(AemfError, match=message):
        Baseline.load(tmp_path / "rig.json")


def test_no_changed_byte_changes_a_baseline_in_silence(rng, tmp_path):
    data, expected, refused = VERSION_1.read_bytes(), str(Baseline.load(VERSION_1)), 0
    for position in rng.integers(len(data), size=300):
        changed = bytearray(data)
        changed[position] = rng.choice(list(b'019-e"[]{},: \xff'))
        (tmp_path / "rig.json").write_bytes(changed)
        try:
            assert str(Baseline.load(tmp_path / "rig.json")) == expected
        except AemfError:
            refused += 1
    assert refused > 200


def test_another_model_is_named():
    baseline = Baseline.load(VERSION_1)
    for system, settings, message in [
        (rigs.lag_model(), {"dt": 1}, "its faults are 'Ri', 'Ro', 'Ci', 'Ce', and this model's"),
        (rigs.house_model(draught=1), {"dt": 1}, "its noises are"),
        (rigs.house_model(), {"dt": 1, "input_hold": "foh"}, "input hold is 'zoh'"),
        (rigs.house_model().at({"Ce": 0.01}), {"dt": 1}, "the nominal values differ"),
    ]:
        with pytest.raises(AemfError, match=message):
            FaultEstimator(system, baseline=baseline, **settings)
    with pytest.raises(AemfError, match="Cannot open"):
        Baseline.load("nowhere.json")
