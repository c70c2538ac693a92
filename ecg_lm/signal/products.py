"""Products of a tall matrix and a small one, which compiled code can call a few rows at a time.

BLAS is built for large matrices, and copies both before it multiplies. Here a tile of the result stays in the
processor's registers, which Numba cannot be told in Python, so that one loop is written in LLVM's terms. Each sum is
taken in order, so a row's result does not depend on the other rows.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, codegen, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import lower_builtin, type_callable

from .jit import compiled

_LANES = 16  # a tile's columns
_ROWS = 8 if "+avx512f" in codegen.get_host_cpu_features() else 6  # as many as the registers hold
_VECTOR = ir.VectorType(ir.FloatType(), _LANES)
_ALIGNMENT = 4  # bytes: a vector may begin at any float


def _add_tile(x: np.ndarray, matrix: np.ndarray, out: np.ndarray, row: int, column: int) -> None:
    """Compiled code runs `_write_tile`'s instructions in place of these lines."""
    rows, columns = slice(row, row + _ROWS), slice(column, column + _LANES)
    out[rows, columns] += x[rows] @ matrix[:, columns]


@type_callable(_add_tile)
def _accepted_types(_: object) -> Any:
    def result(x: types.Array, matrix: types.Array, out: types.Array, row: types.Type, column: types.Type) -> Any:
        fit = all((a.dtype, a.ndim, a.layout) == (types.float32, 2, "C") for a in (x, matrix, out))
        return types.void if fit else None

    return result


def _repeated(builder: ir.IRBuilder, value: ir.Value) -> Any:
    first = builder.insert_element(_VECTOR(None), value, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, _LANES)(None))


@lower_builtin(_add_tile, types.Array, types.Array, types.Array, types.intp, types.intp)
def _write_tile(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> Any:
    *arrays, first_row, column = arguments
    kinds = signature.args
    x, matrix, out = (context.make_array(kind)(context, builder, a) for kind, a in zip(kinds, arrays, strict=False))
    length, depth = cgutils.unpack_tuple(builder, x.shape)
    width = cgutils.unpack_tuple(builder, matrix.shape)[1]

    def vector_at(array: Any, row: types.Type) -> Any:
        place = builder.add(builder.mul(row, width), column)
        return builder.bitcast(builder.gep(array.data, [place]), _VECTOR.as_pointer())

    # A tile that overhangs the end repeats the first row's work.
    rows = [builder.add(first_row, cgutils.intp_t(i)) for i in range(_ROWS)]
    rows = [builder.select(builder.icmp_signed("<", row, length), row, first_row) for row in rows]
    inputs = [builder.gep(x.data, [builder.mul(row, depth)]) for row in rows]
    sums = [cgutils.alloca_once_value(builder, builder.load(vector_at(out, row), align=_ALIGNMENT)) for row in rows]
    with cgutils.for_range(builder, depth) as loop:
        weights = builder.load(vector_at(matrix, loop.index), align=_ALIGNMENT)
        for values, total in zip(inputs, sums, strict=True):
            value = _repeated(builder, builder.load(builder.gep(values, [loop.index])))
            term = builder.fmul(value, weights, flags=["contract"])
            builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
    for row, total in zip(rows, sums, strict=True):
        builder.store(builder.load(total), vector_at(out, row), align=_ALIGNMENT)
    return context.get_dummy_value()


@compiled
def add_product(x: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> None:
    """`out += x @ matrix`, for contiguous float32 arrays and a multiple of 16 columns."""
    depth, width = matrix.shape
    if x.shape[1] != depth or out.shape != (len(x), width) or width % _LANES:
        raise ValueError("The matrices' shapes do not fit together.")
    for row in range(0, len(x), _ROWS):
        for column in range(0, width, _LANES):
            _add_tile(x, matrix, out, row, column)


def multiply(x: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`x @ matrix` along the last axis of a contiguous float32 array, for any number of columns."""
    depth, width = matrix.shape
    padded = np.zeros((depth, width + -width % _LANES), np.float32)
    padded[:, :width] = matrix
    rows = x.reshape(-1, x.shape[-1])
    out = np.zeros((len(rows), padded.shape[1]), np.float32)
    add_product(rows, padded, out)
    return out.reshape(*x.shape[:-1], -1)[..., :width]
