"""Sixteen single-precision numbers that a kernel computes on at once, real or complex.

The compiler vectorises only long, simple loops. Where a kernel's inner axis is short, such as 13
subbands, it pads that axis to blocks of `LANES` and reads whole blocks:

    rows = complex_lanes(array)  # array is float32 [row, 2, LANES]: real, then imaginary
    rows[0] = rows[1] * rows[2].conjugate() + 0.5

Lanes have + - * / with lanes and scalars, `.real`, `.imag`, `.conjugate()`, and the functions
below. Real ones also have `abs`, and comparisons, which give 1 or 0 in each lane. A division takes
a real divisor, and an array of lanes takes no negative index. LLVM maps lanes onto whatever vector
registers the processor has. Each function's Python body states its meaning, and runs under
NUMBA_DISABLE_JIT.
"""

import operator
from collections.abc import Callable
from functools import cache, partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

LANES = 16
"""One register of AVX-512, two of AVX2 or four of NEON."""

Lanes: TypeAlias = Any
"""One block of lanes, or an array of such blocks, within a kernel."""

_ALIGNMENT = 64  # A block that straddles two cache lines takes twice as long to load.


def blocks_for(count: int) -> int:
    """The blocks that hold `count` numbers."""
    return -(-count // LANES)


def zero_lanes(*shape: int) -> NDArray[np.float32]:
    """Zeros [*shape, LANES], aligned in memory. Complex lanes need a `shape` that ends in 2."""
    size = LANES
    for length in shape:
        size *= length
    spare = np.zeros(size + _ALIGNMENT // 4, np.float32)
    start = -spare.__array_interface__["data"][0] % _ALIGNMENT // 4
    return spare[start : start + size].reshape(*shape, LANES)


def to_lanes(values: NDArray[Any]) -> NDArray[np.float32]:
    """`values` [..., n] padded with zeros: [..., block, LANES], or complex [..., block, 2, LANES].

    >>> to_lanes(np.ones((3, 20))).shape, to_lanes(np.ones(13, complex)).shape
    ((3, 2, 16), (1, 2, 16))
    """
    *leading, count = values.shape
    padded = np.zeros((*leading, blocks_for(count) * LANES), values.dtype)
    padded[..., :count] = values
    blocks = padded.reshape(*leading, blocks_for(count), LANES)
    if np.iscomplexobj(values):
        blocks = np.stack([blocks.real, blocks.imag], axis=-2)
    result = zero_lanes(*blocks.shape[:-1])
    result[...] = blocks
    return result


def from_complex_lanes(blocks: NDArray[Any], count: int) -> NDArray[np.complex64]:
    """The inverse of `to_lanes`, for complex values [..., `count`]."""
    values: NDArray[np.complex64] = blocks[..., 0, :] + np.complex64(1j) * blocks[..., 1, :]
    return values.reshape(*values.shape[:-2], values.shape[-2] * LANES)[..., :count]


class _Block(np.ndarray[Any, Any]):
    """One block where kernels run as plain Python. Like a number, it never changes in place."""

    def _as_a_new_block(self, other: Any) -> Any:
        return NotImplemented

    __iadd__ = __isub__ = __imul__ = __itruediv__ = _as_a_new_block


class _Blocks:
    """An array of lanes, where kernels run as plain Python."""

    def __init__(self, array: NDArray[np.float32], parts: int) -> None:
        self._array, self._parts = array, parts
        self.shape = array.shape[:-parts]

    def __len__(self) -> int:
        return len(self._array)

    def __getitem__(self, index: Any) -> Any:
        item = self._array[index]
        if item.ndim > self._parts:
            return _Blocks(item, self._parts)
        return splat(0) + item if self._parts == 1 else join(*item)

    def __setitem__(self, index: Any, value: Any) -> None:
        self._array[index] = value if self._parts == 1 else (value.real, value.imag)


def real_lanes(array: Any) -> Lanes:
    """A view [...] of contiguous float32 `array` [..., LANES]."""
    return _Blocks(array, 1)


def complex_lanes(array: Any) -> Lanes:
    """A view [...] of contiguous float32 `array` [..., 2, LANES], with the real parts first."""
    return _Blocks(array, 2)


def splat(value: Any) -> Lanes:
    """A real or complex scalar in every lane."""
    return np.full(LANES, value, np.complex64 if np.iscomplexobj(value) else np.float32).view(
        _Block
    )


def ramp(start: Any) -> Lanes:
    """`start`, `start` + 1, and so on."""
    return splat(start) + np.arange(LANES, dtype=np.float32)


def pick(x: Lanes, lane: Any) -> Any:
    """One real lane's value."""
    return x[lane]


def join(real: Lanes, imag: Lanes) -> Lanes:
    """Complex lanes from their parts."""
    return splat(1j) * imag + real


def abs2(x: Lanes) -> Lanes:
    """|x|^2 in each lane."""
    return x.real**2 + x.imag**2


def sqrt(x: Lanes) -> Lanes:
    """The square root in each lane."""
    return np.sqrt(x)


def rint(x: Lanes) -> Lanes:
    """The nearest whole number in each lane, and the even one in a tie."""
    return np.rint(x)


def maximum(x: Lanes, y: Lanes) -> Lanes:
    """The larger in each lane."""
    return np.maximum(x, y)


def minimum(x: Lanes, y: Lanes) -> Lanes:
    """The smaller in each lane."""
    return np.minimum(x, y)


def where(condition: Lanes, x: Lanes, y: Lanes) -> Lanes:
    """`x` in the lanes where `condition` is not 0, and `y` in the others."""
    return np.where(condition, splat(0) + x, splat(0) + y).view(_Block)


def total(x: Lanes) -> Any:
    """The sum over the lanes."""
    return np.asarray(x).sum()


def largest(x: Lanes) -> Any:
    """The highest lane's value."""
    return np.asarray(x).max()


def count(condition: Lanes) -> int:
    """How many lanes are not 0."""
    return int(np.count_nonzero(condition))


def first(condition: Lanes) -> int:
    """The first lane that is not 0, or `LANES` if there is none."""
    return int(np.append(condition != 0, True).argmax())


# Below, a number is the list of its parts, each an LLVM value, and `b` is the IR builder.


def _add(b: Any, x: list[Any], y: list[Any]) -> list[Any]:
    return [*map(b.fadd, x, y), *x[len(y) :], *y[len(x) :]]


def _subtract(b: Any, x: list[Any], y: list[Any]) -> list[Any]:
    return [*map(b.fsub, x, y), *x[len(y) :], *map(b.fneg, y[len(x) :])]


def _multiply(b: Any, x: list[Any], y: list[Any]) -> list[Any]:
    products = [b.fmul(one, other) for one in x for other in y]
    if len(products) < 4:
        return products
    return [b.fsub(products[0], products[3]), b.fadd(products[1], products[2])]


def _divide(b: Any, x: list[Any], y: list[Any]) -> list[Any]:
    (divisor,) = y
    return [b.fdiv(part, divisor) for part in x]


ARITHMETIC: dict[Any, Callable[..., list[Any]]] = {
    operator.add: _add,
    operator.sub: _subtract,
    operator.mul: _multiply,
    operator.truediv: _divide,
}
"""The code of each operator, for lanes and for scalars alike."""


@cache
def introduce_to_numba() -> type:
    """Give numba the types and the code of all the above, and return the types' class."""
    from llvmlite import ir
    from numba import extending
    from numba.core import cgutils, datamodel, types
    from numba.core.typing import templates

    single, word = ir.FloatType(), ir.IntType(32)
    vector, bits = ir.VectorType(single, LANES), ir.IntType(LANES)

    class LaneType(types.Type):  # type: ignore[misc]
        def __init__(self, parts: int) -> None:
            self.parts = parts
            super().__init__(f"lanes{parts}")

    @extending.register_model(LaneType)
    class Model(datamodel.models.PrimitiveModel):  # type: ignore[misc]
        def __init__(self, manager: Any, kind: LaneType) -> None:
            super().__init__(manager, kind, ir.ArrayType(vector, kind.parts))

    real, both = LaneType(1), LaneType(2)
    zero = ir.Constant(vector, [0.0] * LANES)

    def parts_of(context: Any, b: Any, value: Any, kind: Any) -> list[Any]:
        if isinstance(kind, LaneType):
            return [b.extract_value(value, part) for part in range(kind.parts)]
        if isinstance(kind, types.Complex):
            value = context.cast(b, value, kind, types.complex64)
            scalars = [b.extract_value(value, part) for part in range(2)]
        else:
            scalars = [context.cast(b, value, kind, types.float32)]
        everywhere = ir.Constant(ir.VectorType(word, LANES), None)
        return [
            b.shuffle_vector(b.insert_element(zero, x, word(0)), zero, everywhere) for x in scalars
        ]

    def value_of(context: Any, b: Any, parts: list[Any], kind: Any) -> Any:
        if isinstance(kind, LaneType):
            return cgutils.pack_array(b, parts)
        return cgutils.pack_struct(b, parts) if len(parts) == 2 else parts[0]

    def builtin(b: Any, name: str, result: Any, *arguments: Any, flags: Any = ()) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(b.module, kind, f"llvm.{name}")
        return b.call(function, arguments, fastmath=flags)

    def compare(sign: str, b: Any, x: list[Any], y: list[Any]) -> list[Any]:
        return [b.uitofp(b.fcmp_ordered(sign, *x, *y), vector)]

    def extreme(sign: str, b: Any, x: list[Any], y: list[Any]) -> list[Any]:
        return [b.select(b.fcmp_ordered(sign, *x, *y), *x, *y)]

    def each(name: str, b: Any, x: list[Any]) -> list[Any]:
        return [builtin(b, f"{name}.v{LANES}f32", vector, *x)]

    def squares(b: Any, x: list[Any]) -> list[Any]:
        terms = [b.fmul(part, part) for part in x]
        return [b.fadd(*terms)] if len(x) == 2 else terms

    def choose(b: Any, condition: list[Any], x: list[Any], y: list[Any]) -> list[Any]:
        mask = b.fcmp_ordered("!=", *condition, zero)
        pairs = list(zip([*x, zero], [*y, zero], strict=False))[: max(len(x), len(y))]
        return [b.select(mask, *pair) for pair in pairs]

    def sums(b: Any, x: list[Any]) -> list[Any]:
        name = f"vector.reduce.fadd.v{LANES}f32"
        return [builtin(b, name, single, single(-0.0), part, flags=["reassoc"]) for part in x]

    def highest(b: Any, x: list[Any]) -> list[Any]:
        return [builtin(b, f"vector.reduce.fmax.v{LANES}f32", single, *x, flags=["nnan"])]

    def one_lane(b: Any, x: list[Any], lane: list[Any]) -> list[Any]:
        return [b.extract_element(*x, b.fptosi(b.extract_element(*lane, word(0)), word))]

    def of_mask(name: str, extra: list[Any], b: Any, x: list[Any]) -> list[Any]:
        mask = b.bitcast(b.fcmp_ordered("!=", *x, zero), bits)
        return [b.zext(builtin(b, f"{name}.i{LANES}", bits, mask, *extra), ir.IntType(64))]

    def define(function: Any, code: Callable[..., list[Any]], results: tuple[Any, Any]) -> None:
        """`results` holds the type of the result where all arguments are real, and where not."""

        class Template(templates.AbstractTemplate):  # type: ignore[misc]
            key = function

            def generic(self, given: tuple[Any, ...], keywords: Any) -> Any:
                numbers = all(isinstance(x, LaneType | types.Number | types.Boolean) for x in given)
                if not numbers or not (function in (splat, ramp) or real in given or both in given):
                    return None
                result = results[any(x == both or isinstance(x, types.Complex) for x in given)]
                return result and result(*map(types.unliteral, given))

        def lower(context: Any, b: Any, signature: Any, values: Any) -> Any:
            numbers = map(partial(parts_of, context, b), values, signature.args)
            return value_of(context, b, code(b, *numbers), signature.return_type)

        templates.infer_global(function, types.Function(Template))
        if function.__module__ == __name__:
            extending.lower_builtin(function, types.VarArg(types.Any))(lower)
            return
        scalar = [(LaneType, kind) for kind in (types.Number, types.Boolean)]
        for kinds in [(LaneType,), (LaneType, LaneType), *scalar, *(pair[::-1] for pair in scalar)]:
            extending.lower_builtin(function, *kinds)(lower)

    alike, only_real = (real, both), (real, None)
    for function, code in ARITHMETIC.items():
        define(function, code, alike)
        define(getattr(operator, f"i{function.__name__}"), code, alike)
    for name, sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
        define(getattr(operator, name), partial(compare, sign), only_real)
    define(operator.neg, lambda b, x: [*map(b.fneg, x)], alike)
    define(abs, partial(each, "fabs"), only_real)
    define(sqrt, partial(each, "sqrt"), only_real)
    define(rint, partial(each, "rint"), only_real)
    define(maximum, partial(extreme, ">"), only_real)
    define(minimum, partial(extreme, "<"), only_real)
    define(splat, lambda b, x: x, alike)
    define(ramp, lambda b, x: [b.fadd(*x, vector([*map(float, range(LANES))]))], only_real)
    define(pick, one_lane, (types.float32, None))
    define(join, lambda b, x, y: x + y, (both, None))
    define(abs2, squares, (real, real))
    define(where, choose, alike)
    define(total, sums, (types.float32, types.complex64))
    define(largest, highest, (types.float32, None))
    define(count, partial(of_mask, "ctpop", []), (types.int64, None))
    define(first, partial(of_mask, "cttz", [ir.IntType(1)(0)]), (types.int64, None))

    @templates.infer_getattr
    class Attributes(templates.AttributeTemplate):  # type: ignore[misc]
        key = both

        def generic_resolve(self, kind: Any, name: str) -> Any:
            return real if name in ("real", "imag") else None

        @templates.bound_function("lanes.conjugate")  # type: ignore[untyped-decorator]
        def resolve_conjugate(self, kind: Any, given: Any, keywords: Any) -> Any:
            return templates.signature(both)

    @extending.lower_getattr_generic(both)  # type: ignore[untyped-decorator]
    def part(context: Any, b: Any, kind: Any, value: Any, name: str) -> Any:
        return cgutils.pack_array(b, [b.extract_value(value, int(name == "imag"))])

    @extending.lower_builtin("lanes.conjugate", both)  # type: ignore[untyped-decorator]
    def conjugate(context: Any, b: Any, signature: Any, values: Any) -> Any:
        return b.insert_value(values[0], b.fneg(b.extract_value(values[0], 1)), 1)

    def define_view(function: Any, kind: LaneType) -> None:
        def typer(array: Any) -> Any:
            fits = array.dtype == types.float32 and array.layout == "C"
            return types.Array(kind, array.ndim - kind.parts, "C", aligned=False) if fits else None

        def lower(context: Any, b: Any, signature: Any, values: Any) -> Any:
            source = context.make_array(signature.args[0])(context, b, values[0])
            view = context.make_array(signature.return_type)(context, b)
            axes = signature.return_type.ndim
            context.populate_array(
                view,
                data=b.bitcast(source.data, view.data.type),
                shape=cgutils.unpack_tuple(b, source.shape)[:axes],
                strides=cgutils.unpack_tuple(b, source.strides)[:axes],
                itemsize=4 * LANES * kind.parts,
                meminfo=source.meminfo,
            )
            if context.enable_nrt:
                context.nrt.incref(b, signature.args[0], values[0])
            return view._getvalue()

        extending.type_callable(function)(lambda context: typer)
        extending.lower_builtin(function, types.Array)(lower)

    define_view(real_lanes, real)
    define_view(complex_lanes, both)
    return LaneType
