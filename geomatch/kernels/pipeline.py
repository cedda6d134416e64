"""numba's compiler, without the work that a function which allocates nothing has no use for.

Such a function counts no references. It may not have inner functions, comprehensions or `with`
blocks, and every branch must have valid types, even one that `is None` rules out.
"""

import copy
import functools
import operator
from collections import Counter
from typing import Any

from llvmlite.ir import MDValue
from numba.core import ir, typed_passes, types, untyped_passes
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.cgutils import unpack_tuple
from numba.core.compiler import Compiler
from numba.core.compiler_machinery import FunctionPass, PassManager, register_pass
from numba.core.errors import TypingError
from numba.core.lowering import Lower
from numba.core.types.containers import StarArgTuple
from numba.cpython.builtins import do_minmax
from numba.extending import intrinsic

from geomatch.kernels.linking import KernelLibrary, StepLibrary
from geomatch.kernels.wrapper import add_wrapper


def _assigned(block: Any) -> list[str]:
    return [assignment.target.name for assignment in block.find_insts(ir.Assign)]


class _Lower(Lower):  # type: ignore[misc]
    def init(self) -> None:
        super().init()
        # What is set once, in the first block, needs no copy on the stack. Arguments are large.
        counts = Counter(name for block in self.blocks.values() for name in _assigned(block))
        first = _assigned(self.blocks[self.firstblk])
        self._singly_assigned_vars.update(name for name in first if counts[name] == 1)

        graph = compute_cfg_from_blocks(self.blocks)
        self._latches = {
            id(self.blocks[label])
            for loop in graph.loops().values()
            for label, _ in graph.predecessors(loop.header)
            if label in loop.body
        }

    def setup_function(self, fndesc: Any) -> None:
        super().setup_function(fndesc)
        # LLVM is eager to copy any code that has vectors, and would compile each series many times.
        if not fndesc.inline:
            self.function.attributes.add("noinline")

    def post_block(self, block: Any) -> None:
        super().post_block(block)
        # A loop of unknown length is mostly over a few axes, or a vector wide: unrolling it would
        # multiply its code for no gain.
        if id(block) in self._latches:
            hint = self.module.add_metadata(["llvm.loop.unroll.runtime.disable"])
            loop = MDValue(self.module, [], name=str(len(self.module.metadata)))
            loop.operands = (loop, hint)  # LLVM wants each loop's node to name itself first
            self.builder.block.terminator.set_metadata("llvm.loop", loop)

    def emit_environment_object(self) -> None:
        """It is declared where it is used, which is seldom."""

    def create_cpython_wrapper(self, release_gil: bool = False) -> None:
        add_wrapper(self.context, self.library, self.fndesc, self.env, release_gil)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "geomatch_lowering"
    lowering_class = _Lower


def _extreme(is_better: Any) -> Any:
    def define(context: Any, *values: Any) -> Any:
        def emit(target: Any, builder: Any, sig: Any, args: Any) -> Any:
            return do_minmax(target, builder, values, unpack_tuple(builder, args[0]), is_better)

        if len(values) < 2:
            raise TypingError("in a kernel, min and max take two numbers or more")
        return context.unify_types(*values)(StarArgTuple.from_types(values)), emit

    return intrinsic(define)


@register_pass(mutates_CFG=False, analysis_only=False)
class _DirectExtremes(FunctionPass):  # type: ignore[misc]
    """Emit `min` and `max` in place. numba makes machine code for each type of their arguments."""

    _name = "geomatch_extremes"
    _replacements = ((min, _extreme(operator.lt)), (max, _extreme(operator.gt)))

    def __init__(self) -> None:
        super().__init__()

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for assignment in block.find_insts(ir.Assign):
                source = assignment.value
                for builtin, replacement in self._replacements:
                    if isinstance(source, ir.Global) and source.value is builtin:
                        assignment.value = ir.Global("extreme", replacement, assignment.loc)
        return True


_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.GenericRewrites,
    _DirectExtremes,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    _Lowering,
    typed_passes.NoPythonBackend,
)


def _remembering(context: Any) -> Any:
    """A typing context that resolves each call once. Inference asks again on each of its rounds."""
    known = functools.cache(lambda callee, args: context.resolve_function_type(callee, args, {}))

    def resolve(callee: Any, args: Any, keywords: Any) -> Any:
        if keywords or not all(isinstance(each, types.Type) for each in args):
            return context.resolve_function_type(callee, args, keywords)
        return known(callee, tuple(args))

    quick = copy.copy(context)
    quick.resolve_function_type = resolve
    return quick


class Pipeline(Compiler):  # type: ignore[misc]
    """What compiles both kernels and their steps."""

    def compile_extra(self, func: Any) -> Any:
        kind = StepLibrary if self.state.flags.no_cpython_wrapper else KernelLibrary
        self.state.library = kind(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        self.state.typingctx = _remembering(self.state.typingctx)
        return super().compile_extra(func)

    def define_pipelines(self) -> Any:
        if self.state.flags.nrt:
            return super().define_pipelines()
        manager = PassManager("nopython")
        for step in _PASSES:
            manager.add_pass(step, step.name())
        manager.finalize()
        return [manager]
