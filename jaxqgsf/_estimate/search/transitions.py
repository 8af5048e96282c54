"""Parts as the sweeps take them: pairs of states, and how those move over each interval."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxqgsf._estimate.search.sweeps import PAIRS
from jaxqgsf._model.structural.kinds import Part

_TAYLOR_TERMS = 6


class Pairs(NamedTuple):
    """M models with the same parts, which fill b pairs. The last of the inputs is always 1."""

    A: Float[np.ndarray, "M b 2 2"]
    Q: Float[np.ndarray, "M b 2 2"]
    driven: Float[np.ndarray, "M b 2 m+1"]
    direct: Float[np.ndarray, "M m+1"]
    mean: Float[np.ndarray, "M n"]
    cov: Float[np.ndarray, "M n n"]
    loading: Float[np.ndarray, " n"]


def as_pairs(models: Sequence[Sequence[Part]], continuous: bool, m: int) -> Pairs:
    """No block of a part may have more than two states."""
    every = [[x for part in parts for x in part._blocks(np, continuous)] for parts in models]
    M, b, n = len(every), len(every[0]), 2 * PAIRS
    shapes = (b, 2, 2), (b, 2, 2), (b, 2, m + 1), (m + 1,), (n,), (n, n)
    pairs = Pairs._make([*(np.zeros((M, *shape)) for shape in shapes), np.zeros(n)])
    for i, blocks in enumerate(every):
        for j, block in enumerate(blocks):
            k = len(block.loading)
            states = slice(j, j + k * PAIRS, PAIRS)
            pairs.A[i, j, :k, :k], pairs.Q[i, j, :k, :k] = block.A, block.Q
            pairs.mean[i, states], pairs.loading[states] = block.initial_mean, block.loading
            pairs.cov[i, states, states] = block.initial_cov
            if block.B is not None:
                pairs.driven[i, j, :k, :m], pairs.driven[i, j, :k, m] = block.B, block.state_offset
            if block.D is not None:
                pairs.direct[i] += np.append(block.D, block.output_offset)
    return pairs


def over(
    pairs: Pairs, intervals: Int[np.ndarray, " K"], tick: float | None
) -> tuple[
    Float[np.ndarray, "M K 2 n"], Float[np.ndarray, "M K 2 n"], Float[np.ndarray, "M K n m+1"]
]:
    """The bands of A and Q, and the inputs' matrix, over each number of ticks."""
    total = _repeated(_over_a_tick(pairs, tick), intervals)
    change, Q, driven = (_as_rows(x.swapaxes(0, 1)) for x in total)
    own = np.arange(2 * PAIRS) // PAIRS
    A, Q = (
        np.stack([x[..., np.arange(2 * PAIRS), column] for column in (own, 1 - own)], axis=2)
        for x in (change, Q)
    )
    A[:, :, 0] += 1
    return A, Q, driven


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


def _as_rows(x: Float[np.ndarray, "M K b 2 k"]) -> Float[np.ndarray, "M K n k"]:
    rows = np.zeros((*x.shape[:2], 2, PAIRS, x.shape[-1]))
    rows[:, :, :, : x.shape[2]] = x.swapaxes(2, 3)
    return rows.reshape(*x.shape[:2], 2 * PAIRS, -1)


def _then(first: Sequence[np.ndarray], second: Sequence[np.ndarray]) -> list[np.ndarray]:
    """One move after another. Each is A - I, which keeps a slow decay's digits, Q, and B."""
    A = np.eye(2) + second[0]
    return [
        A @ first[0] + second[0],
        A @ first[1] @ A.swapaxes(-1, -2) + second[1],
        A @ first[2] + second[2],
    ]


def _over_a_tick(pairs: Pairs, tick: float | None) -> list[np.ndarray]:
    """A tick is so short that a few terms of Taylor's series are exact."""
    if tick is None:
        return [pairs.A - np.eye(2), pairs.Q, pairs.driven]
    held, noise = np.eye(2), pairs.Q
    for k in range(_TAYLOR_TERMS, 1, -1):
        held, noise = (pairs.A @ x * (tick / k) for x in (held, noise))
        held, noise = np.eye(2) + held, pairs.Q + noise + noise.swapaxes(-1, -2)
    return [pairs.A @ held * tick, noise * tick, held @ pairs.driven * tick]
