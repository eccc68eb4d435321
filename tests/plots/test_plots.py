import control
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import aemf
from tests.support import rigs
from tests.support.reference import SMALL


def test_plots_use_the_callers_axes_and_leave_the_settings(pipeline, estimator):
    settings, track = dict(plt.rcParams), pipeline.simulate(faults=SMALL, rng=0)
    estimate, axes = estimator.estimate(track.record), plt.subplots(9)[1]
    assert track.plot(truth=SMALL, false_alarm_rate=0.01, ax=axes[0]) is axes[0]
    track.plot_richness(ax=axes[1])
    track.plot_convergence(truth=SMALL, ax=axes[2])
    estimate.plot(truth=SMALL, ax=axes[3])
    estimate.plot_residuals(ax=axes[4:6])
    estimate.plot_convergence(ax=axes[6])
    pipeline.design.plot(ax=axes[7:])
    assert all(ax.has_data() and ax.get_xlabel() for ax in axes)
    assert len(plt.get_fignums()) == 1 and dict(plt.rcParams) == settings
    with pytest.raises(aemf.AemfError, match="2 matplotlib axes"):
        estimate.plot_residuals(ax=axes[0])


def test_the_band_is_the_confidence_interval(pipeline):
    track = pipeline.simulate(faults=SMALL, rng=0)
    ax = track.plot()[1]
    assert ax.get_ylabel() == "mass"
    assert_allclose(ax.lines[0].get_ydata(), track["mass"])
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(np.nanmax(track["mass"] + 1.96 * track.stderr[1]), rel=1e-4)


def test_a_fit_is_drawn_beside_its_readings(rng):
    u = rigs.binary(rng, 600, 20, 30)
    true, healthy = rigs.lag_from(rigs.TRUE_LAG, u), rigs.lag_from([2, 5, 0], u)
    y = true + 3 + 0.02 * rng.standard_normal(600)
    y[100], y[300:350] = -9999, np.nan
    record = aemf.Record(y, u, 0.1, missing="bridge")
    estimator = aemf.FaultEstimator(rigs.lag_model(), dt=0.1, offsets="y")
    (panel,) = estimator.estimate(record).plot_fit()
    lines = {line.get_label(): line for line in panel.lines}
    assert np.abs(lines["fitted model"].get_ydata()[:600] - 3 - true).max() < 0.02
    assert np.ptp(lines["healthy model"].get_ydata()[400:600] - healthy[400:]) < 0.01
    assert list(lines["left out"].get_xdata()) == [10] and panel.get_ylim()[0] > 0
    outputs, inputs = record.plot()
    np.testing.assert_array_equal(outputs.lines[0].get_ydata(), y)
    np.testing.assert_array_equal(inputs.lines[0].get_ydata(), u)


@pytest.mark.parametrize("start", [[0, 0], [12, 5]])
def test_L11_the_healthy_model_starts_where_the_fitted_one_does(start):
    def heater(power, loss, lag):
        return control.ss([[-loss / 6, 0], [1 / lag, -1 / lag]], [[power / 6], [0]], [[0, 1]], 0)

    def outputs(*parameters):
        return control.forced_response(heater(*parameters).sample(1), U=u, X0=start).outputs

    u, nominal = 50 + 50 * np.sign(np.sin(np.arange(900) / 50)), (0.032, 0.042, 18)
    system = aemf.DAESystem.from_parameters(heater, dict(zip(["power", "loss", "lag"], nominal)))
    record = aemf.Record(outputs(0.025, 0.05, 18), u, 1)
    (panel,) = aemf.FaultEstimator(system, dt=1).estimate(record).plot_fit()
    (healthy,) = (line for line in panel.lines if line.get_label() == "healthy model")
    np.testing.assert_allclose(healthy.get_ydata()[:900], outputs(*nominal), atol=0.01)
