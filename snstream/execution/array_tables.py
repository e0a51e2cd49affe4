"""NumPy arrays as the Arrow tables that the shuffle moves, and back."""

import numpy as np
import pyarrow as pa


def as_table(*arrays: np.ndarray) -> pa.Table:
    """Vectors and matrices of numbers. A row of a matrix is one value, which is quick to move."""
    columns, fields = [], []
    for index, array in enumerate(arrays):
        if array.ndim == 1:
            column = pa.array(array)
        else:
            kind = pa.binary(array.shape[1] * array.itemsize)
            content = pa.py_buffer(np.ascontiguousarray(array).reshape(-1).view(np.uint8))
            column = pa.Array.from_buffers(kind, len(array), [None, content])
        columns.append(column)
        fields.append(pa.field(str(index), column.type, metadata={"dtype": array.dtype.str}))
    return pa.table(columns, schema=pa.schema(fields))


def as_arrays(table: pa.Table) -> list[np.ndarray]:
    arrays = []
    for field, chunked in zip(table.schema, table.columns, strict=True):
        column = chunked.combine_chunks()
        if pa.types.is_fixed_size_binary(field.type):
            dtype = np.dtype(field.metadata[b"dtype"].decode())
            width = field.type.byte_width // dtype.itemsize
            skipped = column.offset * field.type.byte_width
            values = np.frombuffer(column.buffers()[1], dtype, len(column) * width, skipped)
            arrays.append(values.reshape(len(column), width))
        else:
            arrays.append(column.to_numpy(zero_copy_only=False))
    return arrays
