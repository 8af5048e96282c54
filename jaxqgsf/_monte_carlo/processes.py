"""What the processes of a `jax.distributed` job tell each other.

Messages go through the coordinator's key-value store. Unlike a collective operation, that needs no
connection beyond the one that each process already has.
"""

import contextlib
import itertools
import json
from collections.abc import Iterator
from typing import Any

import jax

# The store demands a timeout, but one process may finish days before another.
FOREVER_MILLISECONDS = 7 * 24 * 3600 * 1000
# Content is sent in pieces that are well below gRPC's default limit of 4 MiB.
_MESSAGE_BYTES = 2**20
# Every process makes the same calls in the same order, so this count names an exchange for all.
_EXCHANGES = itertools.count()


def coordinator_client() -> Any:
    """JAX's connection to the coordinator. It is private, so it is imported only when needed."""
    try:
        from jax._src.distributed import global_state
    except ImportError as error:
        raise RuntimeError(
            f"a study cannot be shared between processes with jax {jax.__version__}, which has "
            "moved its coordinator's client; run it in one process, or install an older jax"
        ) from error
    return global_state.client


def exchange(content: bytes) -> Iterator[bytes]:
    """Yield each process's `content`, in order. Every process must exhaust the iterator."""
    client = coordinator_client()
    topic, own = f"jaxqgsf/{next(_EXCHANGES)}", jax.process_index()
    starts = range(0, len(content), _MESSAGE_BYTES)
    for i, at in enumerate(starts):
        client.key_value_set_bytes(f"{topic}/{own}/{i}", content[at : at + _MESSAGE_BYTES])
    client.key_value_set_bytes(f"{topic}/{own}/count", str(len(starts)).encode())

    def get(process: int, name: int | str) -> bytes:
        key = f"{topic}/{process}/{name}"
        return client.blocking_key_value_get_bytes(key, FOREVER_MILLISECONDS)

    for process in range(jax.process_count()):
        yield b"".join(get(process, i) for i in range(int(get(process, "count"))))
    client.wait_at_barrier(topic, FOREVER_MILLISECONDS)
    client.key_value_delete(f"{topic}/{own}/")


@contextlib.contextmanager
def agreement() -> Iterator[dict[str, str]]:
    """Yield a dict to fill, and then raise in every process unless all their dicts are equal.

    If the block fails in one process, the others raise too, instead of waiting for it.
    """
    terms: dict[str, str] = {}
    if jax.process_count() == 1:
        yield terms
        return
    try:
        yield terms
    except Exception as error:
        list(exchange(json.dumps({"failure": str(error)}).encode()))
        raise
    everyone = [json.loads(x) for x in exchange(json.dumps(terms).encode())]
    for process, theirs in enumerate(everyone):
        if "failure" in theirs:
            raise ValueError(f"process {process} could not start the study: {theirs['failure']}")
    for process, theirs in enumerate(everyone):
        if differences := _differences(everyone[0], theirs):
            raise ValueError(
                f"processes 0 and {process} were given different studies: they differ in "
                f"{', '.join(differences)}; start them all alike"
            )


def _differences(first: dict[str, str], other: dict[str, str]) -> list[str]:
    """The terms that differ. Their values are shown unless they are digests, which start with #."""
    pairs = {x: (first.get(x, "#"), other.get(x, "#")) for x in first | other}
    differing = {name: (a, b) for name, (a, b) in pairs.items() if a != b}
    plain = {
        name: f"{name} ({a} and {b})"
        for name, (a, b) in differing.items()
        if "#" not in a[:1] + b[:1]
    }
    # Either of these also changes the digests of arguments that are the same.
    if plain.keys() & {"precision", "JAX's version"}:
        return list(plain.values())
    return [plain.get(name, name) for name in differing]
