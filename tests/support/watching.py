"""Monitors on measured and simulated rigs, and the plain rivals that a user could write."""

import warnings

import control
import numpy as np

import aemf
from tests.support import measured, rigs

#: When the incubator's lid opens and closes, in seconds.
OPENINGS = ((659, 719), (1220, 1286))


def _calibrated(estimator, records):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", aemf.AemfWarning)  # some runs stand out, and stay in
        return estimator.calibrate(records).baseline


def incubator():
    """Its baseline, the logs of that, and all logs by name."""
    logs = measured.incubator_logs(dt=3)
    healthy = [logs[f"healthy_{run}"] for run in range(1, 7)]
    plain = aemf.FaultEstimator(measured.incubator_model(), dt=3)
    return _calibrated(plain, healthy), healthy, logs


def flights():
    """The baseline and its logs; the other healthy logs; and the faulty ones by their onsets."""
    logs = measured.flight_logs()
    learnt, unseen = ([x for k, x in logs.items() if k.startswith(kind)] for kind in ("cal", "hea"))
    stuck = {int(name.split("_")[-1][:-1]): x for name, x in logs.items() if "stuck" in name}
    plain = aemf.FaultEstimator(measured.aircraft_model(), dt=0.05, offsets=["p", "q"])
    return _calibrated(plain, learnt), learnt, unseen, stuck


def delay(onsets, fault):
    """To the first alarm after a fault."""
    return min((onset - fault for onset in onsets if onset >= fault), default=np.inf)


def cusum(increments):
    sums, total = np.empty(len(increments)), 0.0
    for k, increment in enumerate(increments.tolist()):
        sums[k] = total = max(total + increment, 0.0)
    return sums


class Rival:
    """On the errors of an ARX(3, 3) model. It alarms at 1.5 times the worst of the healthy logs.

    It takes the mean of three errors; or, `summed`, a CUSUM for a shift of one standard deviation.
    """

    def __init__(self, healthy, summed):
        X, y = map(np.vstack, zip(*map(self._regression, healthy)))
        self._weights, self._summed = np.linalg.lstsq(X, y, rcond=None)[0], summed
        self._std = (y - X @ self._weights).std(0)
        self._threshold = 1.5 * max(self._statistic(log).max() for log in healthy)

    def onsets(self, log):
        above = self._statistic(log) > self._threshold
        return (np.flatnonzero(np.diff(above, prepend=False) & above) + 3) * log.dt

    @staticmethod
    def _regression(log):
        z = np.vstack([log.outputs, log.inputs])
        lagged = np.vstack([z[:, 3 - lag : -lag] for lag in (1, 2, 3)] + [np.ones(len(log) - 3)])
        return lagged.T, log.outputs[:, 3:].T

    def _statistic(self, log):
        X, y = self._regression(log)
        errors = ((y - X @ self._weights) / self._std).T
        if self._summed:
            return np.max([cusum(sign * e - 0.5) for e in errors for sign in (1, -1)], 0)
        return np.max([np.abs(np.convolve(e, np.ones(3) / 3)[: len(e)]) for e in errors], 0)


def false_alarms(estimator, records, every):
    """Their number, over that which `every` allows."""
    count = sum(len(estimator.track(x).alarms(false_alarm_every=every)) for x in records)
    return count * every / sum(len(x) * x.dt for x in records)


def _healthy_lag(rng, noise):
    u = rigs.binary(rng, 2000, 20, 30)
    return aemf.Record(rigs.lag_outputs(u) + noise * rng.standard_normal(2000), u, rigs.LAG_DT)


def delays_beside_the_best(rng, size, noise, every, runs, calibrated=False):
    """Mean delays in samples: ours, and that of a CUSUM that is told the fault and its size.

    The gain of the lag's sensor changes. The rival's threshold is by Siegmund's formula.
    """
    model = aemf.DAESystem.from_parameters(
        lambda K, tau: control.tf(K, [tau, 1]), {"K": 2, "tau": 5}, noise_std=noise
    )
    estimator, onset, found = aemf.FaultEstimator(model, dt=rigs.LAG_DT, window=250), 4000, []
    plain = estimator
    while len(found) < runs:
        if calibrated and len(found) % 10 == 0:
            estimator = plain.calibrate([_healthy_lag(rng, noise) for _ in range(8)])
        u = rigs.binary(rng, onset + 400 + round(250 * (noise / size) ** 2), 20, 30)
        clean, errors = rigs.lag_outputs(u), noise * rng.standard_normal(len(u))
        y = clean * (1 + size * (np.arange(len(u)) >= onset)) + errors
        updates = estimator.stream(false_alarm_every=every).feed(y, u)
        if updates.alarm[onset - 1]:
            continue
        shifts = size * clean / noise
        information = min(np.mean(shifts**2) / 2, 1.5)
        excursions = every / rigs.LAG_DT * information * np.exp(-1.166 * np.sqrt(2 * information))
        told = cusum(shifts * (y - clean) / noise - shifts**2 / 2) > np.log1p(excursions)
        found.append([np.argmax(np.r_[x[onset:], True]) + 1 for x in (updates.alarm, told)])
    return np.mean(found, 0)
