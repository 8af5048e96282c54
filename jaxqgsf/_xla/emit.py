"""Write a graph as StableHLO: its loops and branches, and a call for each stage.

XLA's CPU fusion copies cheap operations into each of their consumers without counting how many
that makes, and drops optimisation barriers before it runs. A call that may not be inlined holds, so
each stage is one, and becomes one loop. A fusion cannot be written by hand: XLA strips its layouts.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

from jax.core import ShapedArray
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func
from jax.interpreters.mlir import ModuleContext, ir_constant

from jaxqgsf._xla.graph import Graph
from jaxqgsf._xla.nodes import BOOL, Block, Node, fixed
from jaxqgsf._xla.row_loops import emit_rows
from jaxqgsf._xla.schedule import schedule
from jaxqgsf._xla.stage import (
    Homes,
    Stage,
    Value,
    array_type,
    beginning,
    filled,
    hlo,
    load,
    reshaped,
)

# XLA splits an operation over threads from 20 kB read and written, which is 2,500 numbers.
_NEVER_SPLIT = 2000


def emit_call(
    module: ModuleContext, graph: Graph, operands: Sequence[Value], avals: Sequence[ShapedArray]
) -> list[Value]:
    """A call that XLA compiles as one function. It gives the graph's outputs, of types `avals`."""
    emitter = _Emitter(module, graph)
    inputs = [stage[0] for stage in emitter.stages.get(graph.top, ()) if stage[0].op == "INPUT"]

    def work(*arguments: Value) -> list[Value]:
        emitter.homes.update((x, (value, ())) for x, value in zip(inputs, arguments, strict=True))
        return emitter.block(graph.top, range(len(avals)))

    # XLA aborts if the marked call has a parameter that nothing in it reads, and its own
    # simplifications can leave one. So an inner call reads them all, and the barrier keeps
    # constants from being copied in.
    given = [reshaped(operands[x.detail], x.shape) for x in inputs]
    given = list(hlo.OptimizationBarrierOp(given).results) if given else []
    outputs = emitter.call(lambda *x: emitter.call(work, x), given, xla_cpu_small_call="true")
    return [
        reshaped(value, aval.shape) if aval.size else filled(0, aval.dtype, aval.shape)
        for value, aval in zip(outputs, avals, strict=True)
    ]


class _Emitter:
    def __init__(self, module: ModuleContext, graph: Graph) -> None:
        self._module, self._graph = module, graph
        self.stages, self._kept = schedule(graph.top)
        self.homes: Homes = {}
        self._results: dict[Node, dict[int, Value]] = {}

    def call(
        self,
        body: Callable[..., Sequence[Value]],
        arguments: Sequence[Value],
        spare: bool = True,
        **marks: str,
    ) -> list[Value]:
        """`body(*arguments)` in a call that XLA keeps.

        With a spare result no array is the call's root. XLA would split a large one over threads,
        through a runtime function that a kernel cannot reach.
        """
        kinds = [x.type for x in arguments]
        with ir.InsertionPoint(self._module.module.body):
            function: Any = func.FuncOp("stage", (kinds, []), visibility="private")
        self._module.symbol_table.insert(function)
        with ir.InsertionPoint(entry := function.add_entry_block()):
            results = list(body(*entry.arguments))
            returned = [*results, filled(False, BOOL)] if spare else results
            func.ReturnOp(returned)
        signature = ir.FunctionType.get(kinds, [x.type for x in returned])
        function.attributes["function_type"] = ir.TypeAttr.get(signature)
        called: Any = func.CallOp(function, list(arguments))
        marked: Any = {k: ir.StringAttr.get(x) for k, x in {"inlineable": "false", **marks}.items()}
        called.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(marked)
        return list(called.results)[: len(results)]

    def block(self, block: Block, positions: Sequence[int]) -> list[Value]:
        """Write the block's stages, and return its outputs at `positions`."""
        for stage in self.stages.get(block, ()):
            first = stage[0]
            if first.op in ("BRANCH", "LOOP"):
                values = self._loop(first) if first.op == "LOOP" else self._branch(first)
                self._results[first] = dict(zip(self._kept[first], values, strict=False))
            elif first.op not in ("CARRY", "INPUT"):
                value = self._stage(stage) if first.elementwise else self._array(first)
                for k, node in enumerate(stage):
                    self.homes[node] = value, (fixed(k),) * (len(stage) > 1)
        return [self.homes[block.outputs[k]][0] for k in positions]

    def _stage(self, nodes: Sequence[Node]) -> Value:
        stage = Stage(self._graph, self.homes, nodes)
        size = math.prod(stage.shape) * stage.operations
        size += sum(math.prod(x.type.shape) for x in stage.arrays)
        # The spare result would add a tenth to the time of a small stage.
        (result,) = self.call(stage.compute, stage.arrays, spare=size > _NEVER_SPLIT)
        return result if len(nodes) > 1 else reshaped(result, nodes[0].shape)

    def _array(self, node: Node) -> Value:
        match node.op:
            case "CONSTANT":
                return ir_constant(node.detail)
            case "RESHAPE":
                return reshaped(self.homes[node.operands[0].node][0], node.shape)
            case "RESULT":
                return self._results[node.operands[0].node][node.detail]
            case "IOTA":
                return hlo.iota(array_type(node.shape, node.dtype), 0)
            case "BLANK":
                return filled(0, node.dtype, node.shape)
            case "GATHER" | "SCATTER":
                return emit_rows(self.homes, node)
        array, patch = node.operands
        patch = load(self.homes, patch, [i.size for i in node.detail], {})
        corner = [beginning(self.homes, i, {}) for i in node.detail]
        return hlo.dynamic_update_slice(self.homes[array.node][0], patch, corner)

    def _loop(self, node: Node) -> Sequence[Value]:
        (block,), kept = node.detail, self._kept[node]
        start = [self.homes[node.operands[k].node][0] for k in kept]
        kinds = [x.type for x in start]
        loop = hlo.WhileOp(kinds, start)
        test, body = loop.cond.blocks.append(*kinds), loop.body.blocks.append(*kinds)
        with ir.InsertionPoint(test):
            hlo.return_([test.arguments[0]])
        with ir.InsertionPoint(body):
            for k, value in zip(kept, body.arguments, strict=True):
                self.homes[block.parameters[k]] = value, ()
            hlo.return_(self.block(block, kept))
        return loop.results

    def _branch(self, node: Node) -> Sequence[Value]:
        kept, blocks = self._kept[node], node.detail
        outputs = [blocks[0].outputs[k] for k in kept]
        # A spare result, as in a call.
        kinds = [*(array_type(x.shape, x.dtype) for x in outputs), array_type((), BOOL)]
        case = hlo.CaseOp(kinds, self.homes[node.operands[0].node][0], len(blocks))
        for region, block in zip(case.regions, blocks, strict=True):
            with ir.InsertionPoint(region.blocks.append()):
                hlo.return_([*self.block(block, kept), filled(False, BOOL)])
        return case.results
