"""Parts as the sweeps take them: pairs of states, and how those move over each interval.

A model in continuous time is discretised over one tick, and an interval is then a whole number of
ticks, as it is of steps in discrete time. So thousands of intervals cost a few products each.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxqgsf._estimate.search.readings import Readings, Signal
from jaxqgsf._estimate.search.sweeps import FEW_PAIRS, PAIRS
from jaxqgsf._model.continuous import exact_step
from jaxqgsf._xla.boundary import program
from jaxqgsf._xla.kernel import kernel


class Models(NamedTuple):
    """M models with the same parts, over K intervals. The last of the inputs is always 1."""

    A: Float[np.ndarray, "M K 2 n"]
    Q: Float[np.ndarray, "M K 2 n"]
    driven: Float[np.ndarray, "M K n m+1"]
    direct: Float[np.ndarray, "M m+1"]
    R: Float[np.ndarray, " M"]
    mean: Float[np.ndarray, "M n"]
    cov: Float[np.ndarray, "M n n"]
    loading: Float[np.ndarray, " n"]


def models_over(
    signals: Sequence[Signal], intervals: Int[np.ndarray, " K"], readings: Readings
) -> Models:
    """No block of a part may have more than two states."""
    tick, m = readings.tick, readings.inputs.shape[1]
    every = [[x for part in s.parts for x in part._blocks(np, tick is not None)] for s in signals]
    b = len(every[0])
    pairs = FEW_PAIRS if b <= FEW_PAIRS else PAIRS
    n, loading = 2 * pairs, np.zeros(2 * pairs)
    shapes = (b, 2, 2), (b, 2, 2), (b, 2, m + 1), (m + 1,), (n,), (n, n)
    A, Q, driven, direct, mean, cov = (np.zeros((len(every), *shape)) for shape in shapes)
    for i, blocks in enumerate(every):
        for j, block in enumerate(blocks):
            k = len(block.loading)
            states = slice(j, j + k * pairs, pairs)
            A[i, j, :k, :k], Q[i, j, :k, :k] = block.A, block.Q
            mean[i, states], cov[i, states, states] = block.initial_mean, block.initial_cov
            loading[states] = block.loading
            if block.B is not None:
                driven[i, j, :k, :m], driven[i, j, :k, m] = block.B, block.state_offset
            if block.D is not None:
                direct[i] += np.append(block.D, block.output_offset)
    move = [A - np.eye(2), Q, driven]
    if tick is not None:
        rates = np.pad(np.stack([A, Q], 2), [(0, 0), (0, PAIRS - b), (0, 0), (0, 0), (0, 0)])
        with jax.enable_x64(True):
            held, Q = np.stack([_over_a_tick(x, np.float64(tick)) for x in rates], 1)[:, :, :b]
        move = [A @ held, Q, held @ driven]
    change, Q, driven = (_as_rows(x.swapaxes(0, 1), pairs) for x in _repeated(move, intervals))
    own = np.arange(n) // pairs
    A, Q = (np.stack([x[..., np.arange(n), at] for at in (own, 1 - own)], 2) for x in (change, Q))
    A[:, :, 0] += 1
    return Models(A, Q, driven, direct, np.array([x.R for x in signals]), mean, cov, loading)


@program()
def _over_a_tick(rates: Float[Array, "b 2 2 2"], tick: np.float64) -> tuple[Array, Array]:
    """From each pair's A and Q, the integral of exp(A s), and the noise."""
    dt = jax.numpy.asarray(tick)
    return kernel(lambda: jax.lax.map(lambda x: exact_step(x[0], x[1], dt)[1:], rates))


def first_pair(bands: Float[np.ndarray, "T 2 n"]) -> Float[np.ndarray, "T 2 2"]:
    """The matrices of the first pair of states."""
    return bands[:, [[0, 1], [1, 0]], np.array([[0], [bands.shape[2] // 2]])]


def _repeated(move: list[np.ndarray], counts: Int[np.ndarray, " K"]) -> list[np.ndarray]:
    """The move, each number of times. The counts' high and low bits take few values each."""
    bits = int(counts.max()).bit_length() // 2
    if not bits:
        return [counts.reshape(-1, 1, 1, 1, 1) * x for x in move]
    longer = move
    for _ in range(bits):
        longer = _then(longer, longer)
    halves = []
    for base, digits in ((move, counts % 2**bits), (longer, counts >> bits)):
        distinct, which = np.unique(digits, return_inverse=True)
        halves.append([x[which] for x in _repeated(base, distinct)])
    return _then(*halves)


def _as_rows(x: Float[np.ndarray, "M K b 2 k"], pairs: int) -> Float[np.ndarray, "M K n k"]:
    rows = np.zeros((*x.shape[:2], 2, pairs, x.shape[-1]))
    rows[:, :, :, : x.shape[2]] = x.swapaxes(2, 3)
    return rows.reshape(*x.shape[:2], 2 * pairs, -1)


def _then(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> list[np.ndarray]:
    """One move after another. Each is A - I, which keeps a slow decay's digits, Q, and B."""
    A = np.eye(2) + second[0]
    return [
        A @ first[0] + second[0],
        A @ first[1] @ A.swapaxes(-1, -2) + second[1],
        A @ first[2] + second[2],
    ]
