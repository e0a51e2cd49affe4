"""Labels alone, as a 1-D int32 .npy file."""

from typing import IO

from numpy.lib import format as npy_format

from snstream.errors import DataError
from snstream.io.outputs.labels.chunks import ITEM_BYTES, dtype_of
from snstream.io.outputs.labels.content import Content, Earlier
from snstream.io.outputs.labels.single_file import copy_bytes, write_file
from snstream.io.sources.arrays.npy import Layout, read_layout
from snstream.io.storage.places import Place
from snstream.io.storage.raw import size_and_stamp


def stored_columns(columns: list[str], id_column: str | None) -> list[str]:
    return ["label"]


def inspect(place: Place) -> Earlier:
    _layout(place)
    return Earlier(["label"])


def count_rows(place: Place) -> int:
    return _layout(place).shape[0]


def write(place: Place, content: Content) -> None:
    def fill(file: IO[bytes]) -> None:
        shape = (int(content.n_rows),)
        header = {"descr": dtype_of("label").str, "fortran_order": False, "shape": shape}
        npy_format.write_array_header_1_0(file, header)
        if content.keep_rows:
            start = _layout(place).offset
            copy_bytes(place, start, start + content.keep_rows * ITEM_BYTES, file)
        for labels in content.read("label"):
            file.write(labels.tobytes())

    write_file(place, content, fill)


def _layout(place: Place) -> Layout:
    size, _ = size_and_stamp(place)
    layout = read_layout(place, size)
    if len(layout.shape) != 1 or layout.dtype != dtype_of("label"):
        raise DataError(f"{place} holds {layout.dtype} of shape {layout.shape}, not int32 labels")
    if size < layout.offset + layout.shape[0] * ITEM_BYTES:
        raise DataError(f"{place} is cut short")
    return layout
