"""JAX's random generator in elementwise operations, which a kernel can hold.

JAX's own is a primitive outside its stable interface, and on CPU a slow loop.
"""

import numpy as np
from jax import lax
from jaxtyping import Array, UInt32

_Words = UInt32[Array, "*shape"]

# The cipher's own constants.
_PARITY = np.uint32(0x1BD11BDA)
_ROTATIONS = np.array([[13, 15, 26, 6], [17, 29, 16, 24]], np.uint32)


def threefry(key: UInt32[Array, " 2"], a: _Words, b: _Words) -> tuple[_Words, _Words]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011), of the counter (a, b)."""
    keys = key[0], key[1], key[0] ^ key[1] ^ _PARITY
    for k in range(6):
        a, b = a + keys[k % 3], b + (keys[(k + 1) % 3] + np.uint32(k))
        for shift in _ROTATIONS[k % 2] if k < 5 else ():
            a = lax.add(a, b)
            b = (lax.shift_left(b, shift) | lax.shift_right_logical(b, np.uint32(32) - shift)) ^ a
    return a, b
