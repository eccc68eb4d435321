"""The smallest noise that explains a whole record, as one banded system of equations.

At each node k, a chain has states x, free variables v, and noise w of unit variance::

    x[k + 1] = A x + B v + G w + a          0 = C x + D v + H w + c

The second equation holds only for the outputs that were measured. Minimising ``Σ ‖w‖²`` is the
Kalman smoother, with nothing known about v. A prior on the first state adds ``x[0]ᵀ P x[0]``, and P
to the first block's corner. With the multipliers λ and μ of the two equations, the noise is
``w = −Gᵀλ − Hᵀμ``, and the conditions for a minimum are::

    [ 0   0   Cᵀ     Aᵀ  ] [x]   [λ[k − 1]]
    [ 0   0   Dᵀ     Bᵀ  ] [v] = [   0    ]
    [ C   D  −HHᵀ  −HGᵀ  ] [μ]   [  −c    ]
    [ A   B  −GHᵀ  −GGᵀ  ] [λ]   [x[k + 1] − a]

Node after node, these blocks make a band, which LAPACK factorises with no loop in Python.
A block costs the cube of its size, so with many states and few outputs, several nodes are first
condensed into one.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from scipy.linalg.lapack import dgbtrf, dgbtrs

from aemf.base.types import Array
from aemf.numerics.lti import transposed

#: Tikhonov's term on the first state and on v, which are scaled to show as the noise does.
#: Directions that do not show at all would make the system singular.
_FIRST_STATE, _FREE = 1e-14, 1e-12
#: The same term for a first state that is known to be zero.
CERTAIN = 1e14
#: The same term for `innovations`, tried in turn until they keep this share of the noise's energy.
#: One fails where the outputs share a zero to just about its precision.
_VAGUE, _ENERGY_KEPT = (1e-11, 1e-13, 1e-8), 0.99
#: An innovation whose inverse variance is smaller went to the first state or to v.
_USED_UP = 1e-3
#: Nodes that are condensed into one at most, and how many times a state may grow across them.
_MOST_CONDENSED, _MOST_GROWTH = 10, 1e3
#: A power of two that changes no digit, and makes an entry too small to be chosen as a pivot.
_NO_PIVOT = 2.0**-300


class Chain(NamedTuple):
    """The matrices are ``(nodes, states + outputs, columns)``; or one for all nodes."""

    on_states: Array  # [A; C]
    on_free: Array  # [B; D]
    on_noise: Array  # [G; H]
    measured: Array  # (nodes, outputs)
    #: Added to Tikhonov's term on the first state and on v, if the matrices are not exact.
    damping: float = 0.0
    #: The diagonal of P.
    prior: Array | float = 0.0
    #: The same for each later state: Levenberg's damping, if the states are a step.
    restraint: Array | float = 0.0

    @property
    def order(self) -> int:
        return int(self.on_states.shape[2])

    @property
    def matrices(self) -> tuple[Array, Array, Array]:
        return self.on_states, self.on_free, self.on_noise


class Smoothed(NamedTuple):
    """Each is ``(right sides, nodes, entries)``."""

    states: Array
    free: Array
    noise: Array
    #: −μ: each output's error in being predicted from all others, over that error's variance.
    weighted_errors: Array
    #: λ, of the equations of the next states.
    costates: Array
    #: ``√P x[0]``, as ``(right sides, states)``.
    surprise: Array

    @property
    def cost(self) -> float:
        return float(np.sum(self.noise**2) + np.sum(self.surprise**2))


def times(matrices: Array, vectors: Array) -> Array:
    """Each node's matrix, or the only one, times its vectors ``(..., nodes, columns)``."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return np.einsum("kij,...kj->...ki", matrices, vectors)


class Smoother:
    """A chain, factorised. With `from_rest`, its first state is zero."""

    def __init__(self, chain: Chain, *, from_rest: bool = False) -> None:
        self.chain = chain
        first_state = CERTAIN if from_rest else _FIRST_STATE
        self._condensed = _Condensed(chain, _worth_condensing(chain))
        if not self._condensed.growth < _MOST_GROWTH:  # it would cost as many digits
            self._condensed = _Condensed(chain, 1)
        self._band = _Band(self._condensed.chain, first_state=first_state, free=_FREE)
        self._band.factorise()

    @cached_property
    def log_det(self) -> float:
        """Of the readings' covariance, where v and the first state do not reach; and a constant."""
        return float(np.log(np.abs(self._band.diagonal())).sum())

    def solve(self, known: Array) -> Smoothed:
        """For right sides ``[a; c]``, of the shape ``(right sides, nodes, states + outputs)``."""
        band, condensed = self._band, self._condensed
        solution = band.solve(band.right_sides(condensed.right_sides(known)))
        multipliers = np.concatenate([solution[..., band.link], solution[..., band.output]], -1)
        smoothed = Smoothed(
            states=solution[..., band.state],
            free=solution[..., band.free],
            noise=-times(transposed(condensed.chain.on_noise), multipliers),
            weighted_errors=-solution[..., band.output],
            costates=solution[..., band.link],
            surprise=np.sqrt(self.chain.prior) * solution[:, 0, band.state],
        )
        return condensed.expanded(smoothed, known)


def _worth_condensing(chain: Chain) -> int:
    """The m that makes ``(2 states + m others)³ / m`` least."""
    others = chain.measured.shape[1] + chain.on_free.any(1).sum(1).mean()
    return int(np.clip(chain.order // max(others, 1), 1, _MOST_CONDENSED))


class _Condensed:
    """A chain with one node for each group of `size` nodes. The states between are eliminated.

    That node has the outputs, the noise and the v of its whole group, side by side.
    """

    def __init__(self, chain: Chain, size: int) -> None:
        self._size, self._original, self.chain, self.growth = size, chain, chain, 1.0
        if size == 1:
            return
        n, (nodes, outputs) = chain.order, chain.measured.shape
        self._matrices = [self._grouped(x, nodes) for x in chain.matrices]
        on_states, on_free, on_noise = self._matrices
        groups = len(on_states)
        by_first_state = self._carried(np.eye(n), np.zeros((groups, size, 1, 1)))
        by_free, by_noise = (self._carried(None, _apart(x)) for x in (on_free, on_noise))
        # Most of v is often absent, as an input is that was lost for a moment.
        present = on_free.any(2).reshape(groups, -1)
        self._kept = np.argsort(~present, axis=1, kind="stable")[:, : present.sum(1).max()]
        self.chain = chain._replace(
            on_states=by_first_state,
            on_free=np.take_along_axis(by_free, self._kept[:, None], axis=2),
            on_noise=by_noise,
            measured=self._grouped(chain.measured, nodes).reshape(groups, size * outputs),
            restraint=size * chain.restraint,
        )
        self.growth = np.abs(by_first_state).max() / np.abs(on_states).max(initial=1)

    def right_sides(self, known: Array) -> Array:
        if self._size == 1:
            return known
        return self._carried(None, self._as_columns(known)).transpose(2, 0, 1)

    def expanded(self, smoothed: Smoothed, known: Array) -> Smoothed:
        """At each node: the states follow forwards within a group, and the costates backwards."""
        if self._size == 1:
            return smoothed
        (on_states, on_free, on_noise), n = self._matrices, self._original.order
        (groups, size), sides = on_states.shape[:2], len(known)
        all_free = np.zeros((sides, groups, size * on_free.shape[3]))
        np.put_along_axis(all_free, self._kept[None], smoothed.free, axis=2)
        free, noise, errors = (
            x.reshape(sides, groups, size, x.shape[2] // size).transpose(1, 2, 3, 0)
            for x in (all_free, smoothed.noise, smoothed.weighted_errors)
        )
        driven = (self._as_columns(known) + on_free @ free + on_noise @ noise)[:, :, :n]
        states, costates = np.empty((2, *driven.shape))
        states[:, 0] = smoothed.states.transpose(1, 2, 0)
        costates[:, -1] = smoothed.costates.transpose(1, 2, 0)
        for j, back in zip(range(size - 1), range(size - 1, 0, -1)):
            states[:, j + 1] = on_states[:, j, :n] @ states[:, j] + driven[:, j]
            multipliers = np.concatenate([costates[:, back], -errors[:, back]], axis=1)
            costates[:, back - 1] = transposed(on_states[:, back]) @ multipliers
        at_nodes = (
            x.transpose(3, 0, 1, 2).reshape(sides, groups * size, x.shape[2])[:, : known.shape[1]]
            for x in (states, free, noise, errors, costates)
        )
        states, free, noise, errors, costates = at_nodes
        return Smoothed(states, free, noise, errors, costates, smoothed.surprise)

    def _carried(self, first_state: Array | None, added: Array) -> Array:
        """The next group's first state and this one's outputs, for each column of `added`.

        That is what is added to each node's equations, ``(groups, size, equations, columns)``.
        """
        n, outputs = self._original.order, []
        state = first_state
        for j in range(self._size):
            step = added[:, j] if state is None else self._matrices[0][:, j] @ state + added[:, j]
            state = step[:, :n]
            outputs.append(step[:, n:])
        return np.concatenate([step[:, :n], *outputs], axis=1)

    def _as_columns(self, known: Array) -> Array:
        return self._grouped(known.transpose(1, 2, 0), known.shape[1])

    def _grouped(self, array: Array, nodes: int) -> Array:
        """``(groups, size, ...)``. The last group is filled up with nodes that hold nothing."""
        groups = -(-nodes // self._size)
        filled = np.zeros((groups * self._size, *array.shape[1:]), array.dtype)
        filled[:nodes] = array
        return filled.reshape(groups, self._size, *array.shape[1:])


def _apart(matrices: Array) -> Array:
    """Each node of a group gets columns of its own."""
    groups, size, rows, columns = matrices.shape
    apart = np.zeros((groups, size, rows, size, columns))
    for j in range(size):
        apart[:, j, :, j] = matrices[:, j]
    return apart.reshape(groups, size, rows, size * columns)


def innovations(chain: Chain, noise: Array) -> Array:
    """The Kalman filter's whitened innovations under this noise, ``(right sides, nodes, outputs)``.

    They are NaN where nothing was measured, or where the measurement went to finding v or the first
    state. Unlike the smoother's noise, they are white whatever the chain.
    The last right side must be the smoother's own noise.
    """
    energy, tried = np.sum(noise[-1] ** 2), []
    for vague in _VAGUE:
        white = _filtered(chain, noise, vague)
        tried.append((abs(np.nansum(white[-1] ** 2) - energy), white))
        if tried[-1][0] <= (1 - _ENERGY_KEPT) * energy:
            break
    return min(tried, key=lambda pair: pair[0])[1]


def _filtered(chain: Chain, noise: Array, vague: float) -> Array:
    """The innovations under a vague prior.

    Gaussian elimination in the order of time *is* the Kalman filter, as long as no pivot is taken
    from a later node. A scaling sees to that. Then the forward sweep alone gives the filter's μ.
    """
    band = _Band(chain, first_state=vague, free=vague)
    later, earlier = band.across_nodes()
    band.entries[:, later] *= _NO_PIVOT
    band.entries[:, earlier] /= _NO_PIVOT
    band.factorise()
    band.entries[:, later] /= _NO_PIVOT
    band.entries[:, earlier] = 0
    weighted = -band.solve(band.right_sides(-times(chain.on_noise, noise)))[..., band.output]

    # Each node on its own now gives the inverse of its innovations' covariance S.
    band.entries[:, later] = 0
    outputs = chain.measured.shape[1]
    units = np.zeros((outputs, *band.entries.shape[:2]))
    units[..., band.output] = -np.eye(outputs)[:, None]
    inverse = band.solve(units)[..., band.output].swapaxes(0, 1)
    return _whitened(weighted, inverse, chain.measured)


def _whitened(weighted: Array, inverse: Array, measured: Array) -> Array:
    """``L⁻¹ S⁻¹ e``, where ``L Lᵀ = S⁻¹``: Cholesky's method for all nodes at once."""
    white = np.full(weighted.shape, np.nan)
    left = list(range(measured.shape[1]))
    while left:
        # The most informative output first, so that those which v uses up have the least pivots.
        j = max(
            left, key=lambda i: inverse[measured[:, i], i, i].sum() / (measured[:, i].sum() + 1)
        )
        left.remove(j)
        pivot = inverse[:, j, j]
        informative = measured[:, j] & (pivot > _USED_UP)
        factor = informative / np.sqrt(np.maximum(pivot, _USED_UP))
        column, value = inverse[:, :, j] * factor[:, None], weighted[..., j] * factor
        white[:, informative, j] = value[:, informative]
        weighted = weighted - value[..., None] * column
        inverse = inverse - column[:, :, None] * column[:, None, :]
    return white


class _Band:
    """The system in LAPACK's band storage: `entries` is ``(nodes, columns of each, diagonals)``."""

    def __init__(self, chain: Chain, *, first_state: float, free: float) -> None:
        n, (nodes, outputs) = chain.order, chain.measured.shape
        first_state, free = first_state + chain.damping, free + chain.damping
        edges = np.cumsum([0, n, chain.on_free.shape[2], outputs, n])
        self.state, self.free, self.output, self.link = map(slice, edges, edges[1:])
        self._measured, size = chain.measured, int(edges[-1])
        self._width = size - 1  # of the band, on each side
        self._main = 2 * self._width  # the main diagonal; pivoting needs room above the band
        self.entries = np.zeros((nodes, size, 3 * self._width + 1))
        self._pivots = np.zeros(0, np.int32)

        # The same memory, as each node's square block.
        node, column, entry = self.entries.strides
        start = self.entries[:, :, self._main :]
        block = as_strided(start, (nodes, size, size), (node, column - entry, entry))
        _fill(block.swapaxes(1, 2), chain)  # it is symmetric, and this way it lies in order
        diagonal = self.entries[:, :, self._main]

        unused = np.zeros((nodes, size), bool)
        unused[:, self.output], unused[-1, self.link] = ~chain.measured, True
        at_node, position = np.nonzero(unused)
        block[at_node, position, :] = block[at_node, :, position] = 0
        diagonal[:, self.free] = np.where(chain.on_free.any(1), free, 1.0)
        diagonal[1:, self.state] = chain.restraint
        diagonal[0, self.state], diagonal[unused] = first_state + chain.prior, 1.0
        self.entries[:-1, self.link, self._main + n] = -1
        self.entries[1:, self.state, self._main - n] = -1

    def factorise(self) -> None:
        """In place."""
        matrix = self._as_lapack_has_it()
        _, self._pivots, failed = dgbtrf(matrix, self._width, self._width, overwrite_ab=True)
        if failed or not np.isfinite(self.diagonal()).all():
            raise np.linalg.LinAlgError("the equations of the record are singular")

    def diagonal(self) -> Array:
        return self.entries[:, :, self._main]

    def right_sides(self, known: Array) -> Array:
        n = self.state.stop
        sides = np.zeros((len(known), *self.entries.shape[:2]))
        sides[:, :-1, self.link] = -known[:, :-1, :n]
        sides[..., self.output] = np.where(self._measured, -known[..., n:], 0)
        return sides

    def solve(self, sides: Array) -> Array:
        """For ``(right sides, nodes, columns of a node)``, which is overwritten."""
        matrix, columns = self._as_lapack_has_it(), sides.reshape(len(sides), -1).T
        solved, _ = dgbtrs(
            matrix, self._width, self._width, columns, self._pivots, overwrite_b=True
        )
        return solved.T.reshape(sides.shape)

    def across_nodes(self) -> tuple[Array, Array]:
        """Which of a node's entries are in a later node's row, and which in an earlier one's.

        The link to the next node counts as part of that one.
        """
        size, diagonals = self.entries.shape[1:]
        columns = np.arange(size)[:, None] + self.state.stop
        rows = columns + np.arange(diagonals) - self._main
        return rows // size > columns // size, rows // size < columns // size

    def _as_lapack_has_it(self) -> Array:
        return self.entries.reshape(-1, self.entries.shape[2]).T


def _fill(blocks: Array, chain: Chain) -> None:
    """With the module's matrix for each node. They are zero so far."""
    n, (rows, free) = chain.order, chain.on_free.shape[1:]
    outputs_first, first = np.r_[n:rows, :n], n + free
    on_states, on_free, on_noise = (matrix[:, outputs_first] for matrix in chain.matrices)
    blocks[:, first:, :n], blocks[:, :n, first:] = on_states, transposed(on_states)
    blocks[:, first:, n:first], blocks[:, n:first, first:] = on_free, transposed(on_free)
    blocks[:, first:, first:] = -on_noise @ transposed(on_noise)
