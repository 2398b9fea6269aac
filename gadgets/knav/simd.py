"""SIMD vectors for compiled kernels: `WIDTH` floats that stay in registers, with +, - and *.

numba vectorises only plain inner loops, and keeps what two loops share in memory. LLVM splits these vectors
into whatever the processor has. Their functions exist only within a kernel, and check no bounds.

This rests on numba's extension API and on llvmlite, so pyproject.toml bounds both to the tested releases.
The table compares kernels with plain numba loops under fastmath, for 32 coils on a Zen 5 core with AVX-512.

| Kernel | Cold caches (µs) | Plain (µs) | Warm caches (µs) | Plain (µs) |
|---|---|---|---|---|
| The three passes of a pose with a scout | 144 | 248 | 62 | 121 |
| Encoding a block of the scout's signal model | 305 | 576 | 187 | 479 |
| The product of 100 ROIs with 16 channels | 451 | 472 | 328 | 370 |
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

from knav.arrays import Array, inlined, kernel

_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
WIDTH = 32 if "+avx512f" in _FEATURES else 16
"""The floats in a vector, which takes two registers. AVX2 has only 16 of those, so a kernel with more than
eight live vectors spills to memory."""
_VECTOR, _INDEX = ir.VectorType(ir.FloatType(), WIDTH), ir.IntType(32)
_LINE_BYTES = 64


class _VectorType(types.Type):  # type: ignore[misc]
    pass


_VECTOR_TYPE = _VectorType("simd_vector")
register_model(_VectorType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def padded(count: int) -> int:
    """Return the next multiple of `WIDTH`."""
    return count + -count % WIDTH


def aligned(*shape: int, dtype: DTypeLike = np.float32) -> Array:
    """Return an empty array that starts on a cache line. A vector across two lines costs twice as much."""
    raw = np.empty(np.dtype(dtype).itemsize * math.prod(shape) + _LINE_BYTES, np.uint8)
    start = -raw.ctypes.data % _LINE_BYTES
    return raw[start : start - _LINE_BYTES].view(dtype).reshape(shape)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(kind.dtype), WIDTH)
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _holds(array: Any, *kinds: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype in kinds and array.layout == "C"


def _load(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        loaded = builder.load(_pointer(context, builder, array, *values), align=1)
        return loaded if array.dtype == types.float32 else builder.sitofp(loaded, _VECTOR)

    return (_VECTOR_TYPE(array, types.intp), build) if _holds(array, types.float32, types.int16) else None


def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _pointer(context, builder, array, *values[:2]), align=1)

    return (types.void(array, types.intp, _VECTOR_TYPE), build) if _holds(array, types.float32) else None


def _splat(_: Any, number: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, None), values[0], _INDEX(0))
        return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, WIDTH), None))

    return _VECTOR_TYPE(types.float32), build


load: Callable[[Array, int], Any] = intrinsic(_load)
"""Load a vector from a flat index of a contiguous float32 or int16 array."""
store: Callable[[Array, int, Any], None] = intrinsic(_store)
splat: Callable[[Any], Any] = intrinsic(_splat)
"""Make a vector that has one number in every element."""


def _define(operation: Callable[..., Any], instruction: str) -> None:
    type_callable(operation)(lambda _: lambda a, b: _VECTOR_TYPE if a == b == _VECTOR_TYPE else None)
    lower_builtin(operation, _VectorType, _VectorType)(
        lambda context, builder, signature, values: getattr(builder, instruction)(*values, flags=["contract"])
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")


@kernel
def scale_of(floats: Array) -> float:
    """Return the unit in which a row of float32s fills 16-bit integers."""
    bits, highest = floats.view(np.int32), np.int32(0)
    for n in range(len(bits)):  # sizes are in the order of their bits, whose maximum vectorises
        highest = max(highest, np.int32(bits[n] & 0x7FFFFFFF))
    return np.int32(highest).view(np.float32) / 32767 + 1e-37  # type: ignore[return-value]


@inlined
def times(a: Any, b: Any, c: Any, d: Any) -> tuple[Any, Any]:
    """Return the real and imaginary part of `(a + ib)(c + id)`."""
    return a * c - b * d, a * d + b * c


@inlined
def exponential(x: Any, y: Any) -> tuple[Any, Any]:
    """Return `exp(x + iy)` for float32s of a size up to 0.5, by its series.

    The maths library's would not be vectorised.
    """
    f = np.float32
    u, v = f(1 / 720) + x * f(1 / 5040), y * f(1 / 5040)
    u, v = f(1 / 120) + u * x - v * y, u * y + v * x
    u, v = f(1 / 24) + u * x - v * y, u * y + v * x
    u, v = f(1 / 6) + u * x - v * y, u * y + v * x
    u, v = f(1 / 2) + u * x - v * y, u * y + v * x
    u, v = f(1) + u * x - v * y, u * y + v * x
    return f(1) + u * x - v * y, u * y + v * x
