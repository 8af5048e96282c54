"""Join small stages into bundles, whose loops are large enough for LLVM to vectorise.

LLVM unrolls a loop of some 300 operations in all before it would vectorise it, and XLA has the pass
that could make up for that turned off. So a loop over 8 components is scalar code unless its body
is large. A bundle computes several nodes in one loop, and stores them side by side on a last axis.
"""

import collections
import itertools
import math
from collections.abc import Iterator, Sequence

import jaxlib.version

from jaxqgsf._xla.nodes import Block, Node

Sources = dict[Node, bool]
"""The stored nodes that a node is computed from, and whether it reads each element for element."""

Group = list[Node]

# Later versions compute a bundle's work anew for each of its results.
_POSSIBLE = jaxlib.version.__version_info__ < (0, 11)
# A block with a longer axis, or a larger array, is taken to have loops that vectorise as they are.
_LONGEST_AXIS, _LARGEST = 15, 256
# LLVM shuffles no more results than this into place.
_WIDEST = 8
# A result that is not a float needs a loop of its own, so it counts as this many.
_OTHER_TYPE = 3


def worth_bundling(nodes: Sequence[Node]) -> set[Node]:
    """A bundle is read with a stride, which slows long loops. So their blocks get none."""
    nodes = [x for x in nodes if x.elementwise and x.shape and _POSSIBLE]
    long = {
        x.block
        for x in nodes
        if x.op == "spread" or max(x.shape) > _LONGEST_AXIS or math.prod(x.shape) > _LARGEST
    }
    return {x for x in nodes if x.block not in long}


def bundled(sources: dict[Node, Sources], members: set[Node]) -> dict[Block, list[Group]]:
    """Each block's stages, in order. Only `members` share one, and need not all be stored."""
    users: dict[Node, list[Node]] = collections.defaultdict(list)
    # Nothing moves past a loop or a branch, since what those read is not listed.
    stretches: dict[Block, list[Group]] = collections.defaultdict(lambda: [[]])
    for node in sources:
        for source in sources[node]:
            users[source].append(node)
        if node.op in ("BRANCH", "LOOP"):
            stretches[node.block] += [[node], []]
        else:
            stretches[node.block][-1].append(node)

    def stages(stretch: Group) -> Iterator[Group]:
        for group in _gathered(stretch, sources, members):
            yield from _results(group, users) if group[0] in members else [group]

    return {
        block: [x for nodes in each for x in stages(nodes)] for block, each in stretches.items()
    }


def _gathered(nodes: Group, sources: dict[Node, Sources], members: set[Node]) -> Iterator[Group]:
    """A group waits until one of its nodes is due, and then takes in all that are ready."""

    def together(node: Node, source: Node) -> bool:
        return sources[node][source] and node in members and source in members

    # How many groups must come after each node, at the least.
    later = dict.fromkeys(nodes, 0)
    for node in reversed(nodes):
        for source in sources[node].keys() & later.keys():
            later[source] = max(later[source], later[node] + (not together(node, source)))

    waiting = dict.fromkeys(nodes)
    while True:
        for node in list(waiting):
            if node not in members and waiting.keys().isdisjoint(sources[node]):
                del waiting[node]
                yield [node]
        if not waiting:
            return
        shape, group = max(waiting, key=later.__getitem__).shape, {}
        for node in waiting:
            if node in members and node.shape == shape:
                missing = (x for x in sources[node] if x in waiting)
                if all(x in group and together(node, x) for x in missing):
                    group[node] = None
        waiting = {node: None for node in waiting if node not in group}
        yield list(group)


def _results(group: Group, users: dict[Node, list[Node]]) -> Iterator[Group]:
    """The nodes that are used beyond their part of `group`, in bundles of one type."""
    position = {node: k for k, node in enumerate(group)}
    last_use = [max(position.get(x, len(group)) for x in users[node]) for node in group]
    start = 0
    while start < len(group):
        end = _narrow_place(group, last_use, start)
        leaving = [group[k] for k in range(start, end) if last_use[k] >= end]
        for dtype in sorted({x.dtype for x in leaving}, key=lambda x: (x.kind != "f", x.name)):
            alike = [x for x in leaving if x.dtype == dtype]
            yield from (alike[k : k + _WIDEST] for k in range(0, len(alike), _WIDEST))
        start = end


def _narrow_place(group: Group, last_use: Sequence[int], start: int) -> int:
    """The last place to cut `group` at which one bundle can hold all that crosses from `start`."""
    change = [0] * (len(group) + 1)
    for k in range(start, len(group)):
        weight = 1 if group[k].dtype.kind == "f" else _OTHER_TYPE
        change[k] += weight
        change[last_use[k]] -= weight
    crossing = itertools.accumulate(change[:-1])
    return 1 + max(k for k, count in enumerate(crossing) if count <= _WIDEST)
