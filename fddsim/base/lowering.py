"""Shorter LLVM code for what kernels do most: loops, indexing, and integer and complex arithmetic.

numba passes each of these through the stack in dozens of instructions, which LLVM then has to
remove again. Writing and removing them takes half of a compilation. The results are numba's own,
except that x % 0 is x, and that a real factor or term is not made complex first.
"""

import operator
from collections import Counter
from functools import cached_property
from typing import Any

from llvmlite import ir as llvm
from numba.core import analysis, cgutils, ir, ir_utils, lowering, types

from fddsim.base import lanes

_LANE_TYPE = lanes.introduce_to_numba()
_WORD = llvm.IntType(64)


class Lowering(lowering.Lower):  # type: ignore[misc]
    """Each method takes the cases that it knows, and leaves the rest to numba."""

    def init(self) -> None:
        super().init()
        self._registers: dict[str, Any] = {}
        self._assigned_once = set() if self.context.enable_nrt else _assigned_once(self.func_ir)
        self._last_instructions: dict[Any, Any] = {}

    def lower_function_body(self) -> Any:
        # A function with several loops gains nothing by being inlined, and would be optimised
        # again inside each caller.
        if self.flags.no_compile and len(self._loops) > 1:
            self.function.attributes.add("noinline")
        tail = super().lower_function_body()
        for header, loop in self._loops.items():
            self._forbid_partial_unrolling(header, loop.body)
        return tail

    def post_block(self, block: Any) -> None:
        super().post_block(block)
        self._last_instructions[block] = self.builder.block.terminator

    @cached_property
    def _loops(self) -> Any:
        return analysis.compute_cfg_from_blocks(self.blocks).loops()

    def _forbid_partial_unrolling(self, header: int, body: set[int]) -> None:
        """Unrolling a loop of unknown length multiplies its code, and our loops are short."""
        module = self.module
        rule = module.add_metadata(["llvm.loop.unroll.runtime.disable"])
        loop = module.add_metadata([f"{self.fndesc.mangled_name} {header}"])
        loop.operands = (loop, rule)
        for label in body:
            if header in self.blocks[label].terminator.get_targets():
                self._last_instructions[self.blocks[label]].set_metadata("llvm.loop", loop)

    def _alloca_var(self, name: str, kind: Any) -> None:
        if name not in self._assigned_once:
            super()._alloca_var(name, kind)

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        if name in self._assigned_once:
            self._registers[name] = value
        else:
            super().storevar(value, name, argidx)

    def loadvar(self, name: str) -> Any:
        return self._registers[name] if name in self._assigned_once else super().loadvar(name)

    def delvar(self, name: str) -> None:
        if self.context.enable_nrt:
            super().delvar(name)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        known = getattr(self, f"_lower_{expr.op}", None)
        result = known(expr) if known else None
        if result is None:
            return super().lower_expr(resty, expr)
        return self.context.cast(self.builder, *result, resty)

    # Each of the following gives the value of one kind of expression and its type, or None.

    def _lower_getattr(self, expr: Any) -> tuple[Any, Any] | None:
        kind = self.typeof(expr.value.name)
        if isinstance(kind, types.Array) and expr.attr == "shape":
            return self._member(expr.value, "shape"), types.UniTuple(types.intp, kind.ndim)
        if isinstance(kind, types.Complex) and expr.attr in ("real", "imag"):
            return self._member(expr.value, expr.attr), kind.underlying_float
        return None

    def _lower_call(self, expr: Any) -> tuple[Any, Any] | None:
        called = getattr(self.typeof(expr.func.name), "typing_key", None)
        if expr.vararg or called not in (len, range, complex):
            return None
        result, first = self.fndesc.calltypes[expr].return_type, self.typeof(expr.args[0].name)
        if called is len and isinstance(first, types.Array) and first.ndim:
            return self._member(expr.args[0], "shape", 0), result
        if called is range and result == types.range_state64_type and len(expr.args) < 3:
            bounds = [self._as(argument, types.int64) for argument in expr.args]
            return self._record(result, *[_WORD(0), *bounds][-2:], _WORD(1)), result
        if called is complex and len(expr.args) == 2:
            parts = [self._as(argument, result.underlying_float) for argument in expr.args]
            return self._record(result, *parts), result
        return None

    def _lower_getiter(self, expr: Any) -> tuple[Any, Any] | None:
        made = ir_utils.guard(ir_utils.get_definition, self.func_ir, expr.value)
        counts_up = isinstance(made, ir.Expr) and made.op == "call" and len(made.args) < 3
        if not counts_up or self.typeof(expr.value.name) != types.range_state64_type:
            return None
        if made.vararg or getattr(self.typeof(made.func.name), "typing_key", None) is not range:
            return None
        start, stop = self._member(expr.value, "start"), self._member(expr.value, "stop")
        place, left = (cgutils.alloca_once(self.builder, _WORD) for _ in range(2))
        self.builder.store(start, place)
        self.builder.store(self.builder.sub(stop, start, flags=["nsw"]), left)
        return self._record(
            types.range_iter64_type, place, stop, _WORD(1), left
        ), types.range_iter64_type

    def _lower_iternext(self, expr: Any) -> tuple[Any, Any] | None:
        if self.typeof(expr.value.name) != types.range_iter64_type:
            return None
        builder, pair = self.builder, self.fndesc.calltypes[expr].return_type
        place, left = self._member(expr.value, "iter"), self._member(expr.value, "count")
        value, count = builder.load(place), builder.load(left)
        builder.store(builder.add(value, self._member(expr.value, "step"), flags=["nsw"]), place)
        builder.store(builder.sub(count, _WORD(1), flags=["nsw"]), left)
        return self._record(pair, value, builder.icmp_signed(">", count, _WORD(0))), pair

    def _lower_pair_first(self, expr: Any) -> tuple[Any, Any] | None:
        kind = self.typeof(expr.value.name).first_type
        return (self._member(expr.value, "first"), kind) if kind == types.int64 else None

    def _lower_pair_second(self, expr: Any) -> tuple[Any, Any] | None:
        kind = self.typeof(expr.value.name).second_type
        return (self._member(expr.value, "second"), kind) if kind == types.boolean else None

    def _lower_binop(self, expr: Any) -> tuple[Any, Any] | None:
        function = expr.fn if expr.op == "binop" else expr.immutable_fn
        kind, builder = self.fndesc.calltypes[expr].return_type, self.builder
        if function in (operator.floordiv, operator.mod) and kind == types.int64:
            x, y = self._as(expr.lhs, kind), self._as(expr.rhs, kind)
            quotient = _floor_quotient(builder, x, y, expr.static_rhs)
            if function is operator.floordiv:
                return quotient, kind
            return builder.sub(x, builder.mul(quotient, y)), kind
        if function in (operator.add, operator.sub, operator.mul) and isinstance(
            kind, types.Complex
        ):
            x, y = self._parts(expr.lhs, kind), self._parts(expr.rhs, kind)
            return self._record(kind, *lanes.ARITHMETIC[function](builder, x, y)), kind
        return None

    _lower_inplace_binop = _lower_binop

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
        item, address = self._as(value, kind.dtype), self._address(target, index)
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

    def _as(self, variable: Any, kind: Any) -> Any:
        given = self.loadvar(variable.name), self.typeof(variable.name)
        return self.context.cast(self.builder, *given, kind)

    def _parts(self, variable: Any, kind: Any) -> list[Any]:
        """A number's real part and any imaginary part, at the precision of `kind`."""
        own, part = self.typeof(variable.name), kind.underlying_float
        if not isinstance(own, types.Complex):
            return [self._as(variable, part)]
        parts = (self._member(variable, name) for name in ("real", "imag"))
        return [self.context.cast(self.builder, one, own.underlying_float, part) for one in parts]

    def _record(self, kind: Any, *members: Any) -> Any:
        record = self.context.get_constant_undef(kind)
        for place, member in enumerate(members):
            record = self.builder.insert_value(record, member, place)
        return record

    def _member(self, record: Any, name: str, *axis: int) -> Any:
        model = self.context.data_model_manager[self.typeof(record.name)]
        place = [model.get_field_position(name), *axis]
        return self.builder.extract_value(self.loadvar(record.name), place)

    def _address(self, array: Any, index: Any) -> Any:
        builder, kind, given = self.builder, self.typeof(array.name), self.typeof(index.name)
        indices, places = _each_type(given), self.loadvar(index.name)
        offset = zero = self.context.get_constant(types.intp, 0)
        for axis in range(kind.ndim):
            size = self._member(array, "shape", axis)
            offset = builder.mul(offset, size, flags=["nsw"]) if axis else zero
            if axis < len(indices):
                place = places if given is indices[0] else builder.extract_value(places, axis)
                place = self.context.cast(builder, place, indices[axis], types.intp)
                if indices[axis].signed and not isinstance(kind.dtype, _LANE_TYPE):
                    negative = builder.icmp_signed("<", place, zero)
                    place = builder.select(negative, builder.add(place, size), place)
                offset = builder.add(offset, place, flags=["nsw"]) if axis else place
        return builder.gep(self._member(array, "data"), [offset], inbounds=True)

    def _subarray(self, array: Any, index: Any, kind: Any) -> Any:
        builder, model = self.builder, self.context.data_model_manager[kind]
        fixed = self.typeof(array.name).ndim - kind.ndim
        view = self.context.get_constant_null(kind)
        entries = self.context.get_constant(types.intp, 1)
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


def _assigned_once(function: Any) -> set[str]:
    """The variables that need no place on the stack: one assignment comes before all their uses."""
    blocks = function.blocks
    assigned = [
        (one.target.name, label) for label in blocks for one in blocks[label].find_insts(ir.Assign)
    ]
    counts, home = Counter(name for name, _ in assigned), dict(assigned)
    names: set[str] = {
        name for name, count in counts.items() if count == 1
    } - analysis.must_use_alloca(blocks)
    dominators = analysis.compute_cfg_from_blocks(blocks).dominators()
    for label, used in analysis.compute_use_defs(blocks).usemap.items():
        # Blocks are lowered in the order of their labels.
        earlier = {other for other in dominators.get(label, ()) if other < label}
        names -= {name for name in used & names if home[name] not in earlier}
    return names


def _floor_quotient(builder: Any, x: Any, y: Any, constant: Any) -> Any:
    """x // y as Python rounds it, or 0 for y = 0. `constant` is y, if it is known."""
    if isinstance(constant, int) and constant > 0 and constant.bit_count() == 1:
        return builder.ashr(x, _WORD(constant.bit_length() - 1))
    # The processor traps on a divisor of 0, and on the lowest integer over -1.
    trivial = builder.icmp_unsigned("<=", builder.add(y, _WORD(1)), _WORD(1))
    divisor = builder.select(trivial, _WORD(1), y)
    rest = builder.srem(x, divisor)
    inexact = builder.icmp_signed("!=", rest, _WORD(0))
    below = builder.and_(inexact, builder.icmp_signed("<", builder.xor(rest, y), _WORD(0)))
    quotient = builder.add(builder.sdiv(x, divisor), builder.sext(below, _WORD))
    return builder.select(trivial, builder.mul(x, y), quotient)
