"""numba's compiler, less the work that fddsim's kernels do not need. `compiled` is its only user.

numba optimises every function, and turns it into machine code, both alone and again inside each
caller. It counts references to every array, and it looks up each operator anew each time. Here a
kernel and all that it calls are optimised once, together. This module relies on numba's internals,
which is why pyproject.toml bounds numba's version.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from types import CodeType, FunctionType
from typing import Any

import numba
from llvmlite import binding
from numba.core import (
    codegen,
    compiler,
    compiler_machinery,
    cpu,
    ir,
    typed_passes,
    types,
    untyped_passes,
)
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.typing import templates
from numba.extending import lower_builtin

from fddsim.base import lanes
from fddsim.base.lowering import Lowering

# Reordering sums lets them vectorise. Infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract"}

_VIEWS = {"array.reshape", "array.view", lanes.real_lanes, lanes.complex_lanes}
"""The calls that give an array and allocate none."""

_UNPACKING = {"exhaust_iter", "getiter", "iternext", "pair_first"}
_OPERATOR_MODULES = {"_operator", "builtins", "math"}
_OPERATOR_SIGNATURES: dict[Any, Any] = {}


def dispatcher(function: FunctionType, cached: bool) -> Any:
    """`function` as Python calls it: compiled for each new set of argument types."""
    options = {"fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
    return numba.njit(cache=cached, nogil=True, pipeline_class=_Compiler, **options)(function)


def let_kernels_call(kernel: Callable[..., Any], function: FunctionType) -> None:
    """Make a call of `kernel` within another kernel a call of `function`'s compiled code."""
    signature = inspect.signature(function)

    class Call(templates.AbstractTemplate):  # type: ignore[misc]
        key = kernel

        def generic(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
            # Literals are dropped, or each constant argument would be compiled for separately.
            given = signature.bind(*arguments, **keywords).arguments
            kinds = [
                types.unliteral(given[name]) if name in given else types.Omitted(parameter.default)
                for name, parameter in signature.parameters.items()
            ]
            callee = _callee(function, tuple(kinds))
            return callee.signature.replace(pysig=signature)

    @lower_builtin(kernel, types.VarArg(types.Any))  # type: ignore[untyped-decorator]
    def call(context: Any, builder: Any, called: Any, arguments: Any) -> Any:
        callee = _callee(function, called.args)
        context.add_linking_libs([callee.library])
        return context.call_internal(builder, callee.fndesc, called, arguments)

    templates.infer_global(kernel, types.Function(Call))


@cache
def _callee(function: FunctionType, arguments: tuple[Any, ...]) -> Any:
    flags = compiler.Flags()
    flags.nrt = flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
    flags.fastmath, flags.error_model = cpu.FastMathOptions(_FAST_MATH), "numpy"
    contexts = cpu_target.typing_context, cpu_target.target_context
    return compiler.compile_extra(*contexts, function, arguments, None, flags, {}, None, _Compiler)


class _Compiler(compiler.CompilerBase):  # type: ignore[misc]
    """numba's own passes, with the libraries and the lowering below."""

    def define_pipelines(self) -> list[Any]:
        state = self.state
        kind = _CalleeLibrary if state.flags.no_compile else _KernelLibrary
        state.library = kind(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        passes = compiler.DefaultPassBuilder.define_nopython_pipeline(state)
        own = {
            typed_passes.NativeLowering: _LoweringPass,
            typed_passes.NopythonRewrites: _FusionPass,
        }
        has_closures = any(isinstance(one, CodeType) for one in state.func_id.code.co_consts)
        passes.passes = [
            (own.get(step, step), about)
            for step, about in passes.passes
            if has_closures or step is not untyped_passes.InlineClosureLikes
        ]
        passes.finalize()
        return [passes]

    def compile_extra(self, function: FunctionType) -> Any:
        with _remembering_operators():
            return super().compile_extra(function)


@contextmanager
def _remembering_operators() -> Iterator[None]:
    """Look each operator up once for each set of types. numba's compiler lock is held meanwhile."""
    look_up = types.Function.get_call_type

    def remembered(function: Any, context: Any, arguments: Any, keywords: Any) -> Any:
        if keywords or getattr(function.typing_key, "__module__", "") not in _OPERATOR_MODULES:
            return look_up(function, context, arguments, keywords)
        key = function, tuple(arguments)
        if key not in _OPERATOR_SIGNATURES:
            _OPERATOR_SIGNATURES[key] = look_up(function, context, arguments, keywords)
        return _OPERATOR_SIGNATURES[key]

    types.Function.get_call_type = remembered
    try:
        yield
    finally:
        types.Function.get_call_type = look_up


class _KernelLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """The code of a kernel that Python calls, and of all that it calls."""

    counts_references = True

    def add_linking_library(self, library: Any) -> None:
        # numba's runtime is in the process already. Linking it in only lets its counting inline.
        if library is not rtsys.library or self.counts_references:
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        module = self._final_module
        # A callee that other kernels could link to would exist twice, with its sums in two
        # orders, and which copy ran would depend on the cache.
        for function in module.functions:
            shared = function.linkage == binding.Linkage.linkonce_odr
            if shared and not function.name.startswith("NRT_"):
                function.linkage = "internal"
        # numba's first round removes the reference counts that would stop vectorisation.
        if any(function.name == "NRT_decref" for function in module.functions):
            passes, builder = self._codegen._module_pass_manager(
                loop_vectorize=False, slp_vectorize=False, opt=0, cost="cheap"
            )
            passes.run(module, builder)
        tuning = binding.create_pipeline_tuning_options(speed_level=2)
        tuning.loop_vectorization, tuning.slp_vectorization = True, False
        # Interleaved loops take 32 or 64 entries at a time, which few of ours have.
        tuning.loop_interleaving = False
        builder = binding.create_pass_builder(self._codegen._tm, tuning)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(module, builder)


class _CalleeLibrary(_KernelLibrary):
    """Code that is only linked into its callers, and optimised there."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _FusionPass(typed_passes.NopythonRewrites):  # type: ignore[misc]
    """numba's fusion of array expressions, where there can be any."""

    _name = "fddsim_fusion"

    def run_pass(self, state: Any) -> Any:
        return _owns_memory(state) and super().run_pass(state)


@compiler_machinery.register_pass(mutates_CFG=True, analysis_only=False)
class _LoweringPass(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "fddsim_lowering"

    @property
    def lowering_class(self) -> type:
        return Lowering

    def run_pass(self, state: Any) -> Any:
        if not _owns_memory(state):
            state.library.counts_references = False
            state.targetctx = state.targetctx.subtarget(enable_nrt=False)
        return super().run_pass(state)


def _owns_memory(state: Any) -> bool:
    """Whether a function may make or return an array. If not, it need not count references."""

    def counted(kind: Any) -> bool:
        models = [state.targetctx.data_model_manager[kind]]
        for model in models:
            models += model.inner_models()
        return any(model.has_nrt_meminfo() for model in models)

    def allocates(node: Any, signature: Any) -> bool:
        if isinstance(node, ir.SetItem | ir.StaticSetItem):  # Overlapping slices are copied first.
            return counted(signature.args[2])
        if not isinstance(node, ir.Expr) or not counted(signature.return_type):
            return False
        if node.op in ("getitem", "static_getitem"):
            return counted(signature.args[1])
        if node.op == "call":
            called = state.typemap[node.func.name]
            is_view = getattr(called, "typing_key", None) in _VIEWS
            return not (is_view or isinstance(called, types.NamedTupleClass))
        return node.op not in _UNPACKING

    expressions = (e for block in state.func_ir.blocks.values() for e in block.find_exprs())
    return (
        counted(state.return_type)
        or any(one.op in ("arrayexpr", "build_list", "build_set") for one in expressions)
        or any(allocates(*call) for call in state.calltypes.items() if call[1] is not None)
    )
