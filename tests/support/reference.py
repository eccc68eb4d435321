"""Simulators and bounds that share no code with aemf."""

import os
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

DT = 0.05
SMALL = np.array([-0.05, 0.02, -0.03])
LARGE = np.array([-0.2, 0.2, -0.5])
START = np.array([0.5, 0.2, -0.4])


def shared(*parts):
    """A path in the public data, or skip."""
    root = Path(os.environ.get("AEMF_DATA", Path(__file__).parents[3] / "shared" / "data"))
    if not root.joinpath(*parts).exists():
        pytest.skip(f"{'/'.join(parts)} is not in ../shared/data or AEMF_DATA")
    return root.joinpath(*parts)


def cart(faults, coupled=False):
    """A, B, Bd and C from the equations of motion."""
    b, mp, gain = np.array([0.1, 0.2, 1]) * (1 + np.asarray(faults))
    total, l, g = 0.5 + mp, 0.3, 9.81
    mass = [[total, mp * l], [mp * l, 0.006 + mp * l * l]]
    forces = [
        [-b, 0, 0, gain, 0, -total * g],
        [0, -mp * g * l, 0, 0, 0.1 * gain, (1 if coupled else -1) * mp * g * l],
    ]
    top, bottom = np.linalg.solve(mass, forces)
    rows = np.array([top, [0, 0, 1, 0, 0, 0], bottom])
    return rows[:, :3], rows[:, 3:5], rows[:, 5:], np.array([[1, 0, 0], [0, 180 / np.pi, 0]])


def run(A, B, C, u, dt, *, Bd=None, amplitude=0.0, omega=np.pi, start=None, K=None, noise=None):
    """Outputs and inputs under held inputs and a sinusoid on each disturbance, all exact.

    dt=None means that the matrices are discrete. K is feedback, u = given + K y.
    """
    n, m = B.shape
    k = 0 if Bd is None else Bd.shape[1]
    joint = np.zeros((n + 2 * k + m,) * 2)
    joint[:n, :n], joint[:n, n + 2 * k :] = A, B
    state = np.zeros(n + 2 * k)
    state[:n] = 0 if start is None else start
    for j in range(k):
        at, w = n + 2 * j, omega * (1 + 0.37 * j)
        turn = np.array([[0, w], [-w, 0]])
        joint[:n, at], state[at + 1] = Bd[:, j], amplitude
        joint[at : at + 2, at : at + 2] = turn if dt else expm(turn)
    step = (expm(joint * dt) if dt else joint)[: n + 2 * k]
    u, y = u.copy(), np.zeros((len(C), u.shape[1])) if noise is None else noise.copy()
    for t in range(u.shape[1]):
        y[:, t] += C @ state[:n]
        if K is not None:
            u[:, t] += K @ y[:, t]
        state = step @ np.concatenate([state, u[:, t]])
    return y, u


def cart_outputs(
    faults, u, *, coupled=False, dt=DT, start=START, slope=5 * np.pi / 180, omega=np.pi
):
    A, B, Bd, C = cart(faults, coupled)
    return run(A, B, C, u, dt, Bd=Bd, amplitude=slope, omega=omega, start=start)[0]


def rich_input(samples, dt=DT):
    """Two inputs of unit power, with lines below and beside the pendulum's resonance."""
    t = np.arange(samples) * dt
    return np.array(
        [
            0.7 + 0.7 * np.sin(2 * np.pi * t) + 0.7 * np.sin(np.pi * t + 1),
            -0.5 + np.sin(2 * np.pi * t + 2.5) + 0.7 * np.cos(3 * np.pi * t),
        ]
    )


def cart_bound(faults, u, *, coupled=False, **experiment):
    """The Cramér–Rao bound at unit noise, with the initial state and every slope sample unknown."""
    A, _, Bd, C = cart(faults, coupled)
    length = u.shape[1]
    joint = np.zeros((5, 5))
    joint[:3, :3], joint[:3, 3:4], joint[3, 4] = A * DT, Bd * DT, 1
    step = expm(joint)
    state, lifted = np.eye(3, 3 + length + 1), []
    for t in range(length):
        lifted.append(C @ state)
        state = step[:3, :3] @ state
        state[:, 3 + t] += step[:3, 3] - step[:3, 4]
        state[:, 4 + t] += step[:3, 4]
    slopes = [
        (
            cart_outputs(faults + h, u, coupled=coupled, **experiment)
            - cart_outputs(faults - h, u, coupled=coupled, **experiment)
        ).T.ravel()
        / 2e-5
        for h in 1e-5 * np.eye(3)
    ]
    nuisance, slopes = np.vstack(lifted), np.array(slopes).T
    left = slopes - nuisance @ np.linalg.lstsq(nuisance, slopes, rcond=1e-12)[0]
    return np.linalg.inv(left.T @ left)


def chain(masses, stiffness=1.0, damping=0.05):
    """A of unit masses in a row, the first tied to a wall; states are positions, then speeds."""
    stretch = np.eye(masses) - np.eye(masses, k=-1)
    K = stretch.T @ (np.broadcast_to(stiffness, masses)[:, None] * stretch)
    D = damping * (stretch.T @ stretch + 0.2 * np.eye(masses))
    return np.block([[np.zeros((masses, masses)), np.eye(masses)], [-K, -D]])


def slope(t):
    return 5 * np.pi / 180 * np.sin(np.pi * t)


def random_matrices(rng, states, inputs, outputs, radius=0.9):
    """A, B, C and D of a stable discrete plant."""
    A = rng.standard_normal((states, states))
    shapes = (states, inputs), (outputs, states), (outputs, inputs)
    return A * radius / np.abs(np.linalg.eigvals(A)).max(), *map(rng.standard_normal, shapes)
