"""The file formats: how each is recognised, and the function that opens it."""

import pkgutil
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

from snstream.errors import DataError, NoColumnError
from snstream.io.sources.base import Source
from snstream.io.storage.places import Place
from snstream.io.storage.raw import open_binary
from snstream.io.storage.retry import retrying

COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz", ".zst")
_ZARR_METADATA = ("zarr.json", ".zarray", ".zgroup")


@dataclass(frozen=True)
class Format:
    title: str
    suffixes: tuple[str, ...]
    reader: str
    """Where the opening function lies. It is imported on first use."""
    magic: tuple[bytes, ...] = ()
    text: bool = False
    has_columns: bool = True
    gives_way: bool = False
    """Model weights, indexes and the like come in it too, so beside other shards it is not read."""

    def open(self, place: Place, column: str | None, id_column: str | None, **more: Any) -> Source:
        if not self.text and place.path.lower().endswith(COMPRESSED_SUFFIXES):
            raise DataError(f"{place}: {self.title} is read by position, so decompress it first")
        reader = pkgutil.resolve_name(f"{__package__}.{self.reader}")
        if self.has_columns:
            return reader(place, column, id_column, **more)
        if column is not None or id_column is not None:
            raise NoColumnError(
                f"{place} is a plain matrix, with no column {column or id_column!r}"
            )
        return reader(place)


ZARR = Format("Zarr", (".zarr",), "zarr.opening:open_zarr")
TEXT = Format("text", (".txt", ".vec"), "text.opening:open_any_text", text=True)
PARQUET = Format(
    "Parquet", (".parquet", ".pq", ".parq"), "tables.parquet:ParquetSource", (b"PAR1",)
)
DELTA = Format("Parquet", (), "tables.delta:DeltaSource")
LANCE = Format("Lance", (".lance",), "tables.lance:LanceSource", gives_way=True)
SAFETENSORS = Format(
    "safetensors", (".safetensors",), "arrays.safetensors:open_safetensors", gives_way=True
)
FORMATS = (
    ZARR,
    Format("NumPy .npy", (".npy",), "arrays.npy:open_npy", (b"\x93NUMPY",), has_columns=False),
    Format("NumPy .npz", (".npz",), "arrays.npz:open_npz", (b"PK\x03\x04",)),
    PARQUET,
    LANCE,
    Format(
        "Arrow IPC",
        (".arrow", ".arrows", ".feather", ".ipc"),
        "tables.ipc:IpcSource",
        (b"ARROW1", b"\xff\xff\xff\xff"),
    ),
    Format("HDF5", (".h5", ".hdf5", ".hdf"), "arrays.hdf5:open_hdf5", (b"\x89HDF",)),
    Format("HDF5", (".h5ad",), "arrays.hdf5:open_hdf5", gives_way=True),
    SAFETENSORS,
    Format(
        "fbin",
        (".fbin", ".f16bin", ".u8bin", ".i8bin", ".ibin"),
        "arrays.benchmarks:open_fbin",
        has_columns=False,
        gives_way=True,
    ),
    Format(
        "fvecs", (".fvecs", ".ivecs", ".bvecs"), "arrays.benchmarks:open_fvecs", has_columns=False
    ),
    Format("CSV", (".csv", ".tsv", ".tab"), "text.opening:open_lines", text=True),
    Format("JSON", (".json", ".jsonl", ".ndjson"), "text.opening:open_json", text=True),
    TEXT,
)
_PICKLE = "is a pickle, which can run code when loaded. Load it yourself if you trust it, and"
_REFUSED = {
    **dict.fromkeys((".pkl", ".pickle", ".joblib", ".pt", ".pth"), _PICKLE),
    **dict.fromkeys((".xlsx", ".xls", ".ods"), "is a spreadsheet. Export it as CSV, or"),
    **dict.fromkeys((".zip", ".tar", ".tgz"), "is an archive. Unpack it, or"),
}


def suffix_of(path: str) -> str:
    """The suffix that tells the format, looking past that of a compression."""
    name = PurePosixPath(path.split("?")[0].lower())
    return (name.with_suffix("") if name.suffix in COMPRESSED_SUFFIXES else name).suffix


def format_by_name(path: str) -> Format | None:
    suffix = suffix_of(path)
    return next((known for known in FORMATS if suffix in known.suffixes), None)


def format_by_content(place: Place) -> Format:
    """The format of a file whose name does not tell."""
    if why := _REFUSED.get(suffix_of(place.path)):
        raise DataError(f"{place} {why} save the vectors as .npy or Parquet")
    with open_binary(place) as file:
        head = file.read(10)
    if head[4:] == b'\0\0\0\0{"':  # The length of a safetensors header, and its start.
        return SAFETENSORS
    return next((known for known in FORMATS if head.startswith(known.magic)), TEXT)


def format_of_folder(folder: Place, names: Collection[str]) -> Format | None:
    """The format of a folder that holds `names` and is one store or table. None for a plain one."""
    if any(name in names for name in _ZARR_METADATA):
        return ZARR
    if "_delta_log" in names:
        return DELTA
    if "_versions" in names and ("data" in names or "_transactions" in names):
        return LANCE
    hudi = any(name.startswith(".hoodie") for name in names)
    if hudi or ("metadata" in names and _is_iceberg(folder.extended("/metadata"))):
        raise DataError(
            f"{folder} belongs to {'a Hudi' if hudi else 'an Iceberg'} table, which is not read: "
            "its files also hold deleted and replaced rows. Export the live rows as Parquet"
        )
    return None


def _is_iceberg(metadata: Place) -> bool:
    paths = metadata.fs.ls(metadata.path, detail=False)
    return any(path.removesuffix(".gz").endswith(".metadata.json") for path in paths)


def is_zarr(place: Place) -> bool:
    """Whether a Zarr array or group lies at `place`. It needs no listing."""
    for file in _ZARR_METADATA:
        with suppress(DataError):  # A server that hides its listings denies what it lacks.
            if retrying(place.extended(f"/{file}").exists, place):
                return True
    return False
