"""From a jaxpr to a graph: calls are inlined, and independent runs share a vector's lanes."""

import collections
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast

import numpy as np
from jax.core import ShapedArray
from jax.dtypes import float0
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxprs_in_params

from jaxqgsf._xla.decompose import decomposed, is_indexing
from jaxqgsf._xla.indexing import SCATTERS, is_of_rows
from jaxqgsf._xla.nodes import (
    BOOL,
    INDEX,
    LANES,
    Atom,
    Block,
    Index,
    Node,
    Read,
    UnsupportedError,
    aval_of,
    fixed,
    whole,
)
from jaxqgsf._xla.operations import RULES, cpu_branch
from jaxqgsf._xla.reduce import reduce
from jaxqgsf._xla.reshape import reshape
from jaxqgsf._xla.rows import gather, scatter
from jaxqgsf._xla.sizes import FEW_STATES, WIDTH
from jaxqgsf._xla.tensors import At, Tensor, Tensors, is_stack, lanes_of, long_axes, over, pieces

_CALLS = frozenset({"closed_call", "custom_jvp_call", "jaxqgsf_kernel", "jit", "remat2"})
_LOOPS = frozenset({"cond", "scan", "while"})
_OF_ROWS = {"gather": gather} | {x: functools.partial(scatter, op) for x, op in SCATTERS.items()}
_TYPES = frozenset(map(np.dtype, ("bool", "u1", "u2", "u4", "u8", "i4", "i8", "f4", "f8")))

# A step's carry, and its rows of results.
_Stepped = tuple[Sequence[Tensor], Sequence[Tensor]]

# With larger arrays than this a run fills the vectors by itself. Axes of states do not help.
_MOST_PER_LANE = 128


def without_rule(jaxpr: Jaxpr, within: str = "") -> Iterator[str]:
    """The operations that a kernel cannot hold, each with the jitted function that it is part of.

    Products, sorts and LAPACK need XLA's runtime, so they can have no rule.
    """
    for eqn in jaxpr.eqns:
        name = eqn.primitive.name
        known = name in RULES or name in _CALLS | _LOOPS or is_indexing(eqn)
        if not known and not ((parts := decomposed(eqn)) and not any(without_rule(parts.jaxpr))):
            yield f"{name} (in {within})" if within not in ("", name) else name
        called = eqn.params["name"].lstrip("_") if name == "jit" else ""
        for inner in jaxprs_in_params(eqn.params if name != "cond" else _for_cpu(eqn.params)):
            yield from without_rule(inner, within or called)


def _for_cpu(params: dict[str, Any]) -> dict[str, Any]:
    """A `cond`'s parameters. Of those that `lax.platform_dependent` makes, one branch is left."""
    if not (platforms := params.get("branches_platforms")):
        return params
    return {"branches": (params["branches"][cpu_branch(platforms)],)}


def translate(jaxpr: Jaxpr) -> Tensors:
    """The graph, whose top block has an output for each of the jaxpr's."""
    graph = _Translation()
    operands = []
    for position, atom in enumerate(jaxpr.invars):
        aval = _checked(atom)
        node = graph.here("INPUT", (), [n for n in aval.shape if n > 1], aval.dtype, position)
        operands.append(
            over(node, aval.shape) if aval.size else graph.filled(0, aval.shape, aval.dtype)
        )
    graph.top.outputs = [graph.joined(x) for x in graph.evaluate(jaxpr, operands)]
    return graph


def _checked(atom: Atom) -> ShapedArray:
    if getattr(atom.aval, "dtype", None) not in _TYPES:
        raise UnsupportedError(f"an array of type {getattr(atom.aval, 'dtype', atom.aval)}")
    return aval_of(atom)


class _Translation(Tensors):
    # The axis of runs while they are taken side by side, and else nothing.
    lanes: At = ()

    def evaluate(self, jaxpr: Jaxpr | ClosedJaxpr, operands: Sequence[Tensor]) -> list[Tensor]:
        given = [self._array(x) for x in getattr(jaxpr, "consts", ())]
        jaxpr = _opened(jaxpr)
        scope = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*given, *operands], strict=True))

        def read(atom: Atom) -> Tensor:
            aval = _checked(atom)
            return self._array(atom.val, aval) if isinstance(atom, Literal) else scope[atom]

        for eqn in jaxpr.eqns:
            # jax 0.10.0 makes the derivatives of integers, which nothing reads.
            if all(getattr(x.aval, "dtype", None) == float0 for x in eqn.outvars):
                continue
            name, inputs = eqn.primitive.name, list(map(read, eqn.invars))
            avals = list(map(_checked, eqn.outvars))
            if name in _CALLS:
                results = self.evaluate(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], inputs)
            elif name in _LOOPS:
                results = getattr(self, f"_{name}")(avals, inputs, **eqn.params)
            elif name in RULES:
                results = RULES[name](self, avals[0], *inputs, **eqn.params)
            elif is_indexing(eqn) and is_of_rows(eqn):
                results = _OF_ROWS[name](self, *inputs)
            else:
                results = self.evaluate(cast(ClosedJaxpr, decomposed(eqn)), inputs)
            results = [results] if isinstance(results, Tensor) else results
            scope.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _array(self, value: object, aval: ShapedArray | None = None) -> Tensor:
        if not isinstance(value, np.ndarray | np.generic | float | int):
            raise UnsupportedError(f"a constant of type {type(value)}")
        value = np.asarray(value, aval and aval.dtype)
        if not value.size:
            return self.filled(0, value.shape, value.dtype)
        return over(self.constant(value.squeeze(), value.dtype).node, value.shape)

    def _cond(
        self, avals: Sequence[ShapedArray], inputs: Sequence[Tensor], **params: Any
    ) -> list[Tensor]:
        branches = _for_cpu(params)["branches"]
        if len(branches) == 1:
            return self.evaluate(branches[0], inputs[1:])
        which, blocks = self._scalar(inputs[0]), []
        for branch in branches:
            with self.nested() as block:
                results = self.evaluate(branch, inputs[1:])
                block.outputs = [self.joined(x, self.lanes) for x in results]
            blocks.append(block)
        nodes = self._results(self.here("BRANCH", [whole(which)], (), BOOL, blocks))
        return [self._over(node, aval.shape) for node, aval in zip(nodes, avals, strict=True)]

    def _while(
        self, avals: Sequence[ShapedArray], inputs: Sequence[Tensor], **params: Any
    ) -> list[Tensor]:
        tested, given, start = _cut(inputs, params["cond_nconsts"], params["body_nconsts"])

        def packed(carry: Sequence[Tensor]) -> list[Node]:
            (more,) = self.evaluate(params["cond_jaxpr"], [*tested, *carry])
            return [self._scalar(more), *self._packed(carry)]

        def body(nodes: Iterator[Node]) -> list[Node]:
            carry = self._unpacked(nodes, start)
            return packed(self.evaluate(params["body_jaxpr"], [*given, *carry]))

        return self._unpacked(self._loop(packed(start), body), start)

    def _scan(
        self, avals: Sequence[ShapedArray], inputs: Sequence[Tensor], **params: Any
    ) -> list[Tensor]:
        body, length = params["jaxpr"], params["length"]
        if "ft_in" in params:
            counts = [len(part) for part in params["ft_in"].unpack()][:2]
        else:
            counts = params["num_consts"], params["num_carry"]
        given, start, xs = _cut(inputs, *counts)
        if length >= WIDTH and not self.lanes and _suits_lanes(_opened(body), *counts):
            try:
                return self._side_by_side(body, length, given, start, xs)
            except UnsupportedError:
                pass
            finally:
                self.lanes = ()

        def step(carry: Sequence[Tensor], index: Index) -> _Stepped:
            results = self.evaluate(body, [*given, *carry, *(_row(x, index) for x in xs)])
            return results[: len(start)], results[len(start) :]

        ys = avals[len(start) :]
        if length == 0:
            return [*start, *(self.filled(0, y.shape, y.dtype) for y in ys)]
        if length == 1:
            carry, rows = step(start, fixed(0))
            return [*carry, *(reshape(self, x, (1, *x.shape)) for x in rows)]

        def place(count: Read) -> Index:
            if params["reverse"]:
                count = self.apply("sub", INDEX, self.constant(length - 1, INDEX), count)
            return fixed(0, count.node)

        return self._counted(length, place, step, start, [(y.shape, y.dtype) for y in ys])

    def _side_by_side(
        self,
        body: Jaxpr | ClosedJaxpr,
        length: int,
        given: Sequence[Tensor],
        totals: Sequence[Tensor],
        xs: Sequence[Tensor],
    ) -> list[Tensor]:
        """A scan that carries nothing but totals, a vector of its steps at a time."""
        zeros = [self.filled(0, x.shape, x.dtype) for x in totals]

        def place(count: Read) -> Index:
            # The last chunk goes back over a few runs, so that it is as wide as the others.
            first = self.apply("mul", INDEX, count, self.constant(WIDTH, INDEX))
            first = self.apply("min", INDEX, first, self.constant(length - WIDTH, INDEX))
            return Index(LANES, WIDTH, 0, first.node)

        def step(_: object, index: Index) -> _Stepped:
            self.lanes = (Index(LANES, WIDTH),)
            rows = [self._over(self.joined(_row(x, index), self.lanes), x.shape[1:]) for x in xs]
            results = self.evaluate(body, [*given, *zeros, *rows])
            self.lanes = ()
            return (), results

        kinds = [((length, *x.shape), x.dtype) for x in map(_checked, _opened(body).outvars)]
        results = self._counted(-(-length // WIDTH), place, step, (), kinds)
        for k, total in enumerate(totals):
            added = reduce(self, "add", results[k], [0])
            results[k] = self.elementwise("add", total.dtype, total, added)
        return results

    def _counted(
        self,
        times: int,
        place: Callable[[Read], Index],
        step: Callable[[Sequence[Tensor], Index], _Stepped],
        start: Sequence[Tensor],
        kinds: Sequence[tuple[tuple[int, ...], np.dtype]],
    ) -> list[Tensor]:
        """The last carry, and the stacks into which each step writes its rows at `place(count)`."""
        lanes = self.lanes

        def body(nodes: Iterator[Node]) -> list[Node]:
            count = whole(next(nodes))
            index = place(count)
            carry, rows = step(self._unpacked(nodes, start), index)
            stacks = []
            for stack, row, (shape, _) in zip(nodes, rows, kinds, strict=True):
                for at, read in self.parts(row):
                    stack = self.updated(stack, shape, (index, *at), read, lanes)
                stacks.append(stack)
            count = self.apply("add", INDEX, count, self.constant(1, INDEX))
            more = self.apply("lt", BOOL, count, self.constant(times, INDEX))
            return [more.node, count.node, *self._packed(carry), *stacks]

        first = [self.constant(True, BOOL).node, self.constant(0, INDEX).node]
        nodes = self._loop(
            [*first, *self._packed(start), *(self.blank(*x, lanes) for x in kinds)], body
        )
        next(nodes)
        carry = self._unpacked(nodes, start)
        return carry + [self._over(node, x[0]) for node, x in zip(nodes, kinds, strict=True)]

    def _loop(
        self, start: Sequence[Node], body: Callable[[Iterator[Node]], Sequence[Node]]
    ) -> Iterator[Node]:
        """`start` and what `body` returns begin with whether to go on. Nothing else sees that."""
        with self.nested() as block:
            carry = [self.here("CARRY", (), x.shape, x.dtype, k) for k, x in enumerate(start)]
            block.parameters, block.outputs = carry, body(iter(carry[1:]))
        return iter(
            self._results(self.here("LOOP", list(map(whole, start)), (), BOOL, [block]))[1:]
        )

    def _results(self, node: Node) -> list[Node]:
        block: Block = node.detail[0]
        outputs = enumerate(block.outputs)
        return [self.here("RESULT", [Read(node)], x.shape, x.dtype, k) for k, x in outputs]

    def _packed(self, carry: Sequence[Tensor]) -> list[Node]:
        def nodes(x: Tensor) -> list[Node]:
            if is_stack(x.shape):
                return [self.joined(x, self.lanes)]
            return [self.array(x.at(at), long_axes(at) + self.lanes) for at in pieces(x.shape)]

        return [node for x in carry for node in nodes(x)]

    def _unpacked(self, nodes: Iterator[Node], like: Sequence[Tensor]) -> list[Tensor]:
        def piece(at: At) -> Read:
            return Read(next(nodes), long_axes(at) + self.lanes)

        return [
            self._over(next(nodes), x.shape)
            if is_stack(x.shape)
            else self.pieced(x.shape, x.dtype, piece)
            for x in like
        ]

    def _over(self, node: Node, shape: Sequence[int]) -> Tensor:
        return over(node, shape, self.lanes) if all(shape) else self.filled(0, shape, node.dtype)

    def _scalar(self, x: Tensor) -> Node:
        if lanes_of(x.at(())):
            raise UnsupportedError("a choice that differs between runs")
        return self.array(x.at(()), ())


def _opened(jaxpr: Jaxpr | ClosedJaxpr) -> Jaxpr:
    return jaxpr if isinstance(jaxpr, Jaxpr) else jaxpr.jaxpr


def _cut(items: Sequence[Tensor], first: int, second: int) -> tuple[Sequence[Tensor], ...]:
    return items[:first], items[first : first + second], items[first + second :]


def _row(x: Tensor, index: Index) -> Tensor:
    return x.view(x.shape[1:], lambda at: (index, *at))


def _suits_lanes(body: Jaxpr, consts: int, carries: int) -> bool:
    """Whether the steps are small and, but for adding to totals, independent."""
    users = collections.defaultdict(list)
    for eqn in body.eqns:
        for atom in eqn.invars:
            users[id(atom)].append(eqn)
    for atom in body.outvars:
        users[id(atom)].append(None)

    def is_total(atom: Atom, result: Atom) -> bool:
        while len(users[id(atom)]) == 1 and (eqn := users[id(atom)][0]):
            if eqn.primitive.name not in ("add", "add_any"):
                return False
            atom = eqn.outvars[0]
        return atom is result and len(users[id(atom)]) == 1

    pairs = zip(body.invars[consts : consts + carries], body.outvars, strict=False)
    return all(is_total(*pair) for pair in pairs) and _largest(body) <= _MOST_PER_LANE


def _largest(body: Jaxpr) -> int:
    """The size of the largest array inside a loop of `body`, or in `body` if it has no loop."""
    sizes: dict[bool, list[int]] = {False: [1], True: []}

    def visit(jaxpr: Jaxpr, looped: bool) -> None:
        for eqn in jaxpr.eqns:
            avals = map(aval_of, eqn.outvars)
            sizes[looped] += [math.prod(n for n in x.shape if n > FEW_STATES) for x in avals]
            for inner in jaxprs_in_params(eqn.params):
                visit(inner, looped or eqn.primitive.name == "scan")

    visit(body, False)
    return max(sizes[True] or sizes[False])
