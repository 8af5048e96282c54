"""Decide which nodes are stored. Each then gets a loop, a stage, that computes all it needs."""

import collections
from collections.abc import Sequence
from typing import NamedTuple

from jaxqgsf._xla.bundles import Sources, bundled, worth_bundling
from jaxqgsf._xla.nodes import COSTLY, Block, Node, Read

# A stored value costs a call and a loop, so one that several stages use is worked out again in
# each, if that adds no more operations than this.
_MOST_REPEATED = 12
# The terms of a fold are computed in place, which saves storing them. Each is written out once for
# each part of the fold, so deeper ones would make the code long.
_DEEPEST_TERM = 4


class Schedule(NamedTuple):
    # A stage is one node, or a bundle of several.
    stages: dict[Block, list[list[Node]]]
    # The positions of the results that are used, for each LOOP and BRANCH.
    kept: dict[Node, list[int]]


def schedule(top: Block) -> Schedule:
    nodes, kept = _live(top)
    alone = _needed_whole(top, nodes, kept)
    members = worth_bundling(nodes) - alone
    stored = _stored(nodes, alone, members)
    sources = {node: _sources(node, stored) for node in nodes if node in stored}
    return Schedule(bundled(sources, members), kept)


def _live(top: Block) -> tuple[list[Node], dict[Node, list[int]]]:
    """The nodes that the outputs depend on, in order, and the results of each loop and branch."""
    live: set[Node] = set()
    kept: dict[Node, set[int]] = collections.defaultdict(set)
    owners: dict[Block, Node] = {}
    waiting = list(top.outputs)

    def keep(owner: Node, position: int) -> None:
        kept[owner].add(position)
        owners.update(dict.fromkeys(owner.detail, owner))
        waiting.extend(block.outputs[position] for block in owner.detail)
        waiting.append(owner.operands[position if owner.op == "LOOP" else 0].node)

    while waiting:
        node = waiting.pop()
        if node in live:
            continue
        live.add(node)
        waiting.extend(read.node for read in _reads(node))
        if node.op == "RESULT":
            keep(node.operands[0].node, node.detail)
        elif node.op == "CARRY":
            keep(owners[node.block], node.detail)
        elif node.op == "LOOP":
            keep(node, 0)
    return sorted(live, key=lambda x: x.number), {x: sorted(k) for x, k in kept.items()}


def _needed_whole(top: Block, nodes: Sequence[Node], kept: dict[Node, list[int]]) -> set[Node]:
    """The nodes that must be arrays of their own."""
    needed = set(top.outputs)
    for node in nodes:
        if node in kept:
            needed.update(block.outputs[k] for block in node.detail for k in kept[node])
        if node.op == "LOOP":
            needed.update(node.operands[k].node for k in kept[node])
        elif node.op in ("BRANCH", "RESHAPE", "UPDATE"):
            needed.add(node.operands[0].node)
        elif node.op in ("GATHER", "SCATTER"):
            needed.update(x.node for x in node.operands)
    return needed


def _reads(node: Node) -> Sequence[Read]:
    """What a stage reads to compute `node`. An offset is given an index, so it is never direct."""
    if node.op in ("BRANCH", "LOOP"):
        return ()
    index = [i for read in node.operands for i in read.at]
    index += node.detail if node.op == "UPDATE" else ()
    return [*node.operands, *(Read(i.offset, (i,)) for i in index if i.offset)]


def _is_direct(node: Node, read: Read) -> bool:
    """Whether each element of `node` reads the same element of its operand."""
    return node.elementwise and read.node.block is node.block and read.is_whole(node.shape)


def _is_term(node: Node, read: Read) -> bool:
    """Whether `node` folds `read` in such a way that the last axis stays last."""
    return (
        node.is_fold
        and read.node.block is node.block
        and not any(i.offset for i in read.at)
        and len(read.axes) == len(node.shape) > 0
        and read.at[-1].axis == len(node.shape) - 1
    )


def _stored(nodes: Sequence[Node], alone: set[Node], members: set[Node]) -> set[Node]:
    """Those that are read by index, or by several stages and are not trivial to repeat."""
    # A use is a stage and the fold within it, if any. With it goes the depth below that fold.
    uses: dict[Node, dict[tuple[Node, Node | None], int]] = collections.defaultdict(dict)
    stored, shared = alone | members, set()
    for node in reversed(nodes):
        depth = max(uses[node].values(), default=0)
        # A term is written out once for each part of its fold.
        too_much = depth > _DEEPEST_TERM or (depth and _is_heavy(node))
        if too_much or not node.elementwise or node.op == "spread":
            stored.add(node)
        if len(uses[node]) > 1:
            shared.add(node)
        if node in stored or node in shared:
            (stage, fold), depth = (node, None), 0
        else:
            ((stage, fold),) = uses[node]
        for read in _reads(node):
            if _is_direct(node, read):
                use, below = (stage, fold), depth and depth + 1
            elif _is_term(node, read):
                use, below = (stage, node), 1
            else:
                stored.add(read.node)
                continue
            uses[read.node][use] = max(below, uses[read.node].get(use, 0))

    work: dict[Node, set[Node]] = {}
    for node in nodes:
        if node in stored:
            continue
        needed = {node}.union(*(work.get(x.node, ()) for x in node.operands))
        trivial = len(needed) * (len(uses[node]) - 1) <= _MOST_REPEATED and not any(
            map(_is_heavy, needed)
        )
        if node in shared and (not trivial or any(uses[node].values())):
            stored.add(node)
        else:
            work[node] = needed
    return stored


def _is_heavy(node: Node) -> bool:
    return node.op in COSTLY or node.is_fold


def _sources(root: Node, stored: set[Node]) -> Sources:
    sources: Sources = {}
    waiting, seen = [(root, True)], set()
    while waiting:
        node, direct = waiting.pop()
        for read in _reads(node):
            further = read.node, direct and _is_direct(node, read)
            if read.node in stored:
                sources[read.node] = further[1] and sources.get(read.node, True)
            elif further not in seen:
                seen.add(further)
                waiting.append(further)
    return sources
