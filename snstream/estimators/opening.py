"""Opening the input of a call that will also write."""

from typing import Any

from snstream.estimators.holding import StorageOptions
from snstream.io.outputs.row_tables import is_folder
from snstream.io.sources.base import Source
from snstream.io.sources.opening import is_dask_frame, open_source
from snstream.io.storage.places import PathLike, Place
from snstream.io.storage.trial import check_writable


def open_for(X: Any, storage_options: StorageOptions, *outputs: PathLike | None) -> Source:
    """To open a Dask frame is to compute it, so its outputs are tried even before that."""
    for output in filter(None, outputs if is_dask_frame(X) else ()):
        check_writable(place := Place.of(output, storage_options), is_folder(place))
    return open_source(X, storage_options=storage_options)
