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
from types import FunctionType
from typing import Any

import numba
from llvmlite import binding
from numba.core import codegen, compiler, compiler_machinery, cpu, ir, lowering, typed_passes, types
from numba.core.registry import cpu_target
from numba.core.typing import templates
from numba.extending import lower_builtin

from fddsim.base import lanes

# Reordering sums lets them vectorise. Infinities and NaN keep their meaning.
_FAST_MATH = {"reassoc", "contract"}

_LANE_TYPE = lanes.introduce_to_numba()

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
        passes.passes = [
            (_LoweringPass if step is typed_passes.NativeLowering else step, about)
            for step, about in passes.passes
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
        passes, builder = self._codegen._module_pass_manager(
            loop_vectorize=False, slp_vectorize=False, opt=0, cost="cheap"
        )
        passes.run(module, builder)
        tuning = binding.create_pipeline_tuning_options(speed_level=3)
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
class _LoweringPass(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "fddsim_lowering"

    @property
    def lowering_class(self) -> type:
        return _Lowering

    def run_pass(self, state: Any) -> Any:
        if not _owns_memory(state):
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


class _Lowering(lowering.Lower):  # type: ignore[misc]
    """Indexes a contiguous array by integers in a few instructions, where numba takes dozens."""

    def delvar(self, name: str) -> None:
        if self.context.enable_nrt:
            super().delvar(name)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        kind, axes = self.typeof(value.name), self._integer_indices(value, index)
        if not axes or (axes < kind.ndim and self.context.enable_nrt):
            return super().lower_getitem(resty, expr, value, index, signature)
        if axes == kind.ndim:
            item = self.context.unpack_value(
                self.builder, kind.dtype, self._address(value, index), 1
            )
        else:
            item = self._subarray(value, index, signature.return_type)
        return self.context.cast(self.builder, item, signature.return_type, resty)

    def lower_setitem(self, target: Any, index: Any, value: Any, signature: Any) -> Any:
        kind, axes = self.typeof(target.name), self._integer_indices(target, index)
        if not axes or axes < kind.ndim:
            return super().lower_setitem(target, index, value, signature)
        given = self.loadvar(value.name), self.typeof(value.name)
        item = self.context.cast(self.builder, *given, kind.dtype)
        address = self._address(target, index)
        return self.context.pack_value(self.builder, kind.dtype, item, address, 1)

    def _integer_indices(self, array: Any, index: Any) -> int:
        """How many axes `index` fixes, or 0 if this is a case for numba's own code."""
        kind, indices = self.typeof(array.name), _each_type(self.typeof(index.name))
        plain = (
            isinstance(kind, types.Array)
            and kind.layout == "C"
            and isinstance(kind.dtype, types.Number | types.Boolean | _LANE_TYPE)
            and all(isinstance(one, types.Integer) for one in indices)
        )
        return len(indices) if plain and not self.context.enable_boundscheck else 0

    def _member(self, array: Any, name: str, *axis: int) -> Any:
        model = self.context.data_model_manager[self.typeof(array.name)]
        place = [model.get_field_position(name), *axis]
        return self.builder.extract_value(self.loadvar(array.name), place)

    def _address(self, array: Any, index: Any) -> Any:
        builder, kind, given = self.builder, self.typeof(array.name), self.typeof(index.name)
        indices, places = _each_type(given), self.loadvar(index.name)
        offset = zero = self.context.get_constant(types.intp, 0)
        for axis in range(kind.ndim):
            size = self._member(array, "shape", axis)
            offset = builder.mul(offset, size, flags=["nsw"])
            if axis < len(indices):
                place = places if given is indices[0] else builder.extract_value(places, axis)
                place = self.context.cast(builder, place, indices[axis], types.intp)
                if indices[axis].signed and not isinstance(kind.dtype, _LANE_TYPE):
                    negative = builder.icmp_signed("<", place, zero)
                    place = builder.select(negative, builder.add(place, size), place)
                offset = builder.add(offset, place, flags=["nsw"])
        return builder.gep(self._member(array, "data"), [offset], inbounds=True)

    def _subarray(self, array: Any, index: Any, kind: Any) -> Any:
        builder, model = self.builder, self.context.data_model_manager[kind]
        fixed = self.typeof(array.name).ndim - kind.ndim
        view, entries = (
            self.context.get_constant_null(kind),
            self.context.get_constant(types.intp, 1),
        )
        for axis in range(kind.ndim):
            for name in ("strides", "shape"):
                size = self._member(array, name, fixed + axis)
                view = builder.insert_value(view, size, [model.get_field_position(name), axis])
            entries = builder.mul(entries, size)
        members = {"nitems": entries, "itemsize": self._member(array, "itemsize")}
        for name, member in (members | {"data": self._address(array, index)}).items():
            view = builder.insert_value(view, member, model.get_field_position(name))
        return view


def _each_type(index: Any) -> tuple[Any, ...]:
    return tuple(index.types) if isinstance(index, types.BaseTuple) else (index,)
