"""Label outputs: written in chunks by any number of workers, then finished in one step."""

from snstream.io.outputs.labels.chunks import Labels
from snstream.io.outputs.labels.formats import check_extendable, check_output, count_rows
from snstream.io.outputs.labels.spool import LabelSpool

__all__ = ["LabelSpool", "Labels", "check_extendable", "check_output", "count_rows"]
