"""Take the units out of a plant, so that rank decisions do not depend on them."""

import numpy as np

from aemf.base.types import TINY, Array
from aemf.models.ports import Sizes
from aemf.numerics.lti import LTI, radius, visibility

#: The noise assumed on an exact output, relative to what comparable outputs have.
_NOISE_FLOOR = 1e-5
#: Outputs whose noises are dependent to this share have an exact combination.
_DEPENDENT_NOISE = 1e-7
#: The weight of a state that nothing sees, beside the least weight of any other.
_UNSEEN = 1e-30
#: Rounds of scaling inputs and outputs in turn; the factors have long settled by then.
_SCALING_ROUNDS = 30
#: The least number of samples over which an impulse's effect is summed.
_EARLY_SAMPLES = 16


def state_scales(plant: LTI, derivatives: LTI, output_scales: Array, horizon: int) -> Array:
    """Factors that make every state equally visible at the scaled outputs."""
    scales = visibility(plant.A, output_scales[:, None] * plant.C, horizon)
    coupling = np.abs(plant.A) + np.abs(derivatives.A).sum(0)
    shown_by_faults = np.linalg.norm(output_scales[:, None] * derivatives.C, axis=(0, 1))
    while not scales.all():  # states seen later, or only through a fault
        through_others = (scales[:, None] * coupling).max(0)
        reached = np.where(scales == 0, np.maximum(shown_by_faults, through_others), 0.0)
        if not reached.any():
            break
        scales = scales + reached
    unseen = scales == 0
    if unseen.any():  # they must not outweigh the states and inputs that drive them
        from_states = (coupling[:, ~unseen] / scales[~unseen]).max(initial=0)
        from_inputs = np.abs(plant.B[unseen]).max(initial=0)
        scales[unseen] = _UNSEEN / max(from_states, from_inputs, _UNSEEN)
    return scales


def noise_floor(plant: LTI, sizes: Sizes) -> Array:
    """Noise to assume on each output, so that no combination of them is exact."""
    direct = plant.D[:, sizes.noise_columns]
    noise_std = np.linalg.norm(direct, axis=1)
    if noise_std.all():
        rank = np.linalg.matrix_rank(direct / noise_std[:, None], tol=_DEPENDENT_NOISE)
        if rank == sizes.y:
            return np.zeros(sizes.y)
    effects = early_effects(plant)
    process_noise_std = np.linalg.norm(effects[sizes.noise_columns], axis=0)
    noise_std = np.where(noise_std > 0, noise_std, process_noise_std)
    noisy = noise_std > 0
    if not noisy.all():  # give the others the best signal-to-noise ratio among the noisy ones
        typical = _typical_outputs(effects[sizes.signal_columns])
        least_ratio = (noise_std / typical)[noisy].min() if noisy.any() else 1 / _NOISE_FLOOR
        noise_std = np.where(noisy, noise_std, typical * least_ratio)
    return _NOISE_FLOOR * noise_std


def _typical_outputs(effects: Array) -> Array:
    """Each output's size, when the inputs of ``(inputs, outputs)`` are scaled to equal effect."""
    typical = np.ones(effects.shape[1])
    for _ in range(_SCALING_ROUNDS):
        scaled = effects / np.maximum((effects / typical).max(1, keepdims=True), TINY)
        typical = np.where(scaled.any(0), scaled.max(0, initial=0), 1)
    return typical


def early_effects(plant: LTI) -> Array:
    """The size of each early impulse response, growth discounted: ``(inputs, outputs)``."""
    states, energy = plant.B, plant.D**2
    A = plant.A / max(1.0, radius(plant.A))
    for _ in range(max(_EARLY_SAMPLES, plant.order)):
        energy = energy + (plant.C @ states) ** 2
        states = A @ states
    return np.sqrt(energy).T
