"""Products of a tall matrix and a small one, which compiled code can call a few rows at a time.

Here a tile of the result stays in the processor's registers, which Numba cannot be told in Python, so that one loop
is written in LLVM's terms. BLAS rounds otherwise, which changes an id now and then; plain Numba keeps the ids, but the
layers take three times as long or more, and they are a third of the work of reading and tokenizing a file. Each sum is
taken in order, so a row's result does not depend on the other rows.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, codegen, types
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import lower_builtin, type_callable

from .jit import compiled

LANES = 16  # a tile's columns
_ROWS = 8 if "+avx512f" in codegen.get_host_cpu_features() else 6  # as many as the registers hold
_VECTOR = ir.VectorType(ir.FloatType(), LANES)
MARGIN = 16  # rows of zeros around a layer's states: more than a tile and the farthest tap together
_ALIGNMENT = 4  # bytes: a vector may begin at any float


def _add_tile(x: np.ndarray, matrix: np.ndarray, out: np.ndarray, row: int, column: int) -> None:
    """Compiled code runs `_write_tile`'s instructions in place of these lines."""
    rows, columns = slice(row, row + _ROWS), slice(column, column + LANES)
    out[rows, columns] += x[rows] @ matrix[:, columns]


def _layer_tile(
    states: np.ndarray, weights: np.ndarray, bias: np.ndarray, taps: np.ndarray, out: np.ndarray, row: int, column: int
) -> None:
    """Compiled code runs `_write_layer_tile`'s instructions in place of these lines."""
    rows, columns = np.arange(row, row + _ROWS), slice(column, column + LANES)
    sums = bias[columns] + sum(
        states[rows + tap] @ matrix[:, columns] for tap, matrix in zip(taps, weights, strict=True)
    )
    out[rows, columns] = states[rows, columns] + np.maximum(sums, 0)


def _are_plain(*arrays: types.Array) -> bool:
    return all((array.dtype, array.layout) == (types.float32, "C") for array in arrays)


@type_callable(_add_tile)
def _add_tile_types(_: object) -> Any:
    return lambda x, matrix, out, row, column: types.void if _are_plain(x, matrix, out) else None


@type_callable(_layer_tile)
def _layer_tile_types(_: object) -> Any:
    return lambda x, weights, bias, taps, out, row, column: types.void if _are_plain(x, weights, bias, out) else None


class _Tile:
    """Writes the instructions for `_ROWS` sums of `LANES` columns each, in matrices that are `width` wide."""

    def __init__(self, builder: ir.IRBuilder, width: ir.Value, column: ir.Value) -> None:
        self.builder, self.width, self.column = builder, width, column

    def _pointer(self, data: ir.Value, row: ir.Value) -> ir.Value:
        place = self.builder.add(self.builder.mul(row, self.width), self.column)
        return self.builder.bitcast(self.builder.gep(data, [place]), _VECTOR.as_pointer())

    def load(self, data: ir.Value, row: ir.Value) -> ir.Value:
        return self.builder.load(self._pointer(data, row), align=_ALIGNMENT)

    def store(self, value: ir.Value, data: ir.Value, row: ir.Value) -> None:
        self.builder.store(value, self._pointer(data, row), align=_ALIGNMENT)

    def _repeated(self, value: ir.Value) -> ir.Value:
        first = self.builder.insert_element(_VECTOR(None), value, cgutils.int32_t(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, LANES)(None))

    def add_products(self, sums: list[ir.Value], inputs: list[ir.Value], matrix: ir.Value, depth: ir.Value) -> None:
        """Add each row of `inputs` times the matrix to its sum. All are pointers."""
        builder = self.builder
        with cgutils.for_range(builder, depth) as loop:
            weights = self.load(matrix, loop.index)
            for values, total in zip(inputs, sums, strict=True):
                value = self._repeated(builder.load(builder.gep(values, [loop.index])))
                term = builder.fmul(value, weights, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)


def _arrays(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]) -> list[Any]:
    return [context.make_array(kind)(context, builder, a) for kind, a in zip(signature.args, values, strict=False)]


@lower_builtin(_add_tile, types.Array, types.Array, types.Array, types.intp, types.intp)
def _write_tile(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> Any:
    *arrays, first_row, column = arguments
    x, matrix, out = _arrays(context, builder, signature, arrays)
    length, depth = cgutils.unpack_tuple(builder, x.shape)
    tile = _Tile(builder, cgutils.unpack_tuple(builder, matrix.shape)[1], column)
    # A tile that overhangs the end repeats the first row's work.
    rows = [builder.add(first_row, cgutils.intp_t(i)) for i in range(_ROWS)]
    rows = [builder.select(builder.icmp_signed("<", row, length), row, first_row) for row in rows]
    sums = [cgutils.alloca_once_value(builder, tile.load(out.data, row)) for row in rows]
    tile.add_products(sums, [builder.gep(x.data, [builder.mul(row, depth)]) for row in rows], matrix.data, depth)
    for row, total in zip(rows, sums, strict=True):
        tile.store(builder.load(total), out.data, row)
    return context.get_dummy_value()


@lower_builtin(_layer_tile, *[types.Array] * 5, types.intp, types.intp)
def _write_layer_tile(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: Sequence[ir.Value]
) -> Any:
    *arrays, first_row, column = arguments
    states, weights, bias, taps, out = _arrays(context, builder, signature, arrays)
    count, channels, _ = cgutils.unpack_tuple(builder, weights.shape)
    tile = _Tile(builder, channels, column)
    rows = [builder.add(first_row, cgutils.intp_t(i)) for i in range(_ROWS)]
    sums = [cgutils.alloca_once_value(builder, tile.load(bias.data, cgutils.intp_t(0))) for _ in rows]
    with cgutils.for_range(builder, count) as tap:
        shift = builder.load(builder.gep(taps.data, [tap.index]))
        inputs = [builder.gep(states.data, [builder.mul(builder.add(row, shift), channels)]) for row in rows]
        matrix = builder.gep(weights.data, [builder.mul(tap.index, builder.mul(channels, channels))])
        tile.add_products(sums, inputs, matrix, channels)
    for row, pointer in zip(rows, sums, strict=True):
        total, zeros = builder.load(pointer), _VECTOR(None)
        rectified = builder.select(builder.fcmp_ordered("<", total, zeros), zeros, total)
        tile.store(builder.fadd(tile.load(states.data, row), rectified), out.data, row)
    return context.get_dummy_value()


@compiled
def add_product(x: np.ndarray, matrix: np.ndarray, out: np.ndarray) -> None:
    """`out += x @ matrix`, for contiguous float32 arrays and a multiple of 16 columns."""
    depth, width = matrix.shape
    if x.shape[1] != depth or out.shape != (len(x), width) or width % LANES:
        raise ValueError("The matrices' shapes do not fit together.")
    for row in range(0, len(x), _ROWS):
        for column in range(0, width, LANES):
            _add_tile(x, matrix, out, row, column)


@compiled
def residual_layer(
    states: np.ndarray, weights: np.ndarray, bias: np.ndarray, taps: np.ndarray, out: np.ndarray
) -> None:
    """`out = states + relu(bias + the sum of each tap's states times its matrix)`.

    Args:
        states: `(MARGIN + steps + MARGIN, channels)`, zero in the margins. The channels are a multiple of 16.
        weights: `(taps, channels, channels)`.
        bias: `(channels,)`.
        taps: `(taps,)`, in steps from the present one.
        out: Like `states`.
    """
    length, channels = states.shape
    if out.shape != states.shape or weights.shape != (len(taps), channels, channels) or channels % LANES:
        raise ValueError("The matrices' shapes do not fit together.")
    for row in range(MARGIN, length - MARGIN, _ROWS):
        for column in range(0, channels, LANES):
            _layer_tile(states, weights, bias, taps, out, row, column)
    for row in range(length - MARGIN, length):  # the last tile may overhang
        for column in range(channels):
            out[row, column] = 0


def packed(matrices: np.ndarray) -> np.ndarray:
    """A copy as the products read it fastest: on a cache line's edge, with columns of zeros up to a multiple of 16."""
    *others, width = matrices.shape
    shape = (*others, width + -width % LANES)
    memory = np.zeros(math.prod(shape) + LANES, np.float32)
    skipped = -memory.ctypes.data // memory.itemsize % LANES
    out = memory[skipped : skipped + math.prod(shape)].reshape(shape)
    out[..., :width] = matrices
    return out
