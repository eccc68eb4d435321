"""An extended Kalman filter and an output-error fit for the cart, as a careful user would write."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from scipy.linalg import expm
from scipy.optimize import least_squares
from scipy.signal import fftconvolve

from benchmarks.common import DT
from tests.support.reference import cart

C = cart(np.zeros(3))[3]


def sampled(faults):
    """[Φ Γu Γd], all held."""
    A, B, Bd, _ = cart(faults)
    return expm(np.pad(np.hstack([A, B, Bd]), ((0, 3), (0, 0))) * DT)[:3]


class AugmentedFilter(ExtendedKalmanFilter):
    """States, faults and, if `slope_step` is not 0, the slope as a random walk of that step.

    The sampled model and its derivatives are computed once, so a step costs no exponential.
    """

    def __init__(self, slope_step):
        size = 7 if slope_step else 6
        super().__init__(dim_x=size, dim_z=2, dim_u=2)
        self.x, self.H = np.zeros(size), np.pad(C, ((0, 0), (0, size - 3)))
        self.P = np.diag([1, 0.1, 1, 0.01, 0.01, 0.01, 0.01][:size])
        self.Q = np.diag([0, 0, 0, 0, 0, 0, slope_step**2][:size])
        self.nominal = sampled(np.zeros(3))
        self.slopes = np.array([(sampled(h) - sampled(-h)) / 2e-5 for h in 1e-5 * np.eye(3)])

    def predict_x(self, u=0):
        x = self.x
        model = self.nominal + x[3:6].dot(self.slopes.reshape(3, -1)).reshape(3, 6)
        known = np.concatenate([x[:3], u, x[6:] if len(x) > 6 else [0]])
        self.F[:3, :3], self.F[:3, 3:6] = model[:, :3], self.slopes.dot(known).T
        if len(x) > 6:
            self.F[:3, 6] = model[:, 5]
        x[:3] = model.dot(known)

    def step(self, y, u):
        self.update(y, lambda x: self.H, self.H.dot)
        self.predict(u)


def kalman(y, u, slope_step):
    ekf = AugmentedFilter(slope_step)
    for sample in zip(y.T, u.T):
        ekf.step(*sample)
    return ekf.x[3:6]


def output_error(y, u, knot_spacing):
    """Fit the faults. The initial state and, if asked, a slope that is linear between knots that
    many samples apart are solved for linearly inside.
    """
    length = u.shape[1]
    knots = np.arange(0, length + knot_spacing, knot_spacing) if knot_spacing else []
    hats = [np.interp(np.arange(length) + 0.5, knots, row) for row in np.eye(len(knots))]

    def error(faults):
        model = sampled(faults)
        poles, modes = np.linalg.eig(model[:, :3])
        free = ((C @ modes) * poles ** np.arange(length)[:, None, None] @ np.linalg.inv(modes)).real
        pulse = np.concatenate([np.zeros((1, 2, 3)), free[:-1] @ model[:, 3:]])
        forced = fftconvolve(pulse[..., :2], u.T[:, None], axes=0)[:length].sum(2)
        if hats:
            slope = fftconvolve(pulse[..., 2:], np.array(hats).T[:, None], axes=0)[:length]
            free = np.concatenate([free, slope], 2)
        basis, left = free.reshape(2 * length, -1), (y.T - forced).ravel()
        return left - basis @ np.linalg.lstsq(basis, left, rcond=None)[0]

    return least_squares(error, np.zeros(3), method="lm", xtol=1e-6, ftol=1e-6).x
