"""Labels alone, as a 1-D int32 .npy file."""

import numpy as np
from numpy.lib import format as npy_format

from snstream.errors import DataError
from snstream.io.outputs.labels.columns import Earlier
from snstream.io.outputs.row_tables import RowTable
from snstream.io.sources.arrays.npy import Layout, read_layout
from snstream.io.sources.base import Source
from snstream.io.storage.files import copy_bytes
from snstream.io.storage.places import Place
from snstream.io.storage.publishing import replacing
from snstream.io.storage.raw import size_and_stamp
from snstream.io.storage.staging import Receipt

_LABEL = np.dtype("<i4")


def stored_columns(results: list[str], id_column: str | None) -> list[str]:
    return ["label"]


def inspect(place: Place) -> Earlier:
    _layout(place)
    return Earlier(["label"])


def count_rows(place: Place) -> int:
    return _layout(place).shape[0]


def write(place: Place, table: RowTable, parts: list[Receipt], source: Source) -> None:
    shape = (int(table.offset + source.n_rows),)
    with replacing(place, stage=table.stage) as file:
        header = {"descr": _LABEL.str, "fortran_order": False, "shape": shape}
        npy_format.write_array_header_1_0(file, header)
        if table.offset:
            start = _layout(place).offset
            copy_bytes(place, start, start + table.offset * _LABEL.itemsize, file)
        for part in table.tables(parts):
            file.write(part["label"].to_numpy().tobytes())


def _layout(place: Place) -> Layout:
    size, _ = size_and_stamp(place)
    layout = read_layout(place, size)
    if len(layout.shape) != 1 or layout.dtype != _LABEL:
        raise DataError(f"{place} holds {layout.dtype} of shape {layout.shape}, not int32 labels")
    if size < layout.offset + layout.shape[0] * _LABEL.itemsize:
        raise DataError(f"{place} is cut short")
    return layout
