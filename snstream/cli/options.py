"""The arguments and flags that several commands share."""

from enum import StrEnum
from typing import Annotated, Any

from typer import Argument, Option


class ModelKind(StrEnum):
    SPHERICAL_NORMAL = "spherical-normal"
    VON_MISES_FISHER = "von-mises-fisher"
    GEODESIC_KMEANS = "geodesic-kmeans"
    SPHERICAL_KMEANS = "spherical-kmeans"


def flag(name: str, text: str, metavar: str | None = None, *aliases: str) -> Any:
    return Option(*aliases, name, help=text, metavar=metavar, show_default=False)


Data = Annotated[
    list[str], Argument(metavar="DATA...", help="Files, stores, folders, globs or URLs of vectors.")
]
ModelFile = Annotated[str, Argument(metavar="MODEL", help="A model file, as `fit` writes it.")]
ModelOutput = Annotated[str, flag("--output", "The model file to write (.npz).", "PATH", "-o")]
Model = Annotated[ModelKind, Option("--model", help="The kind of model.")]
Concentration = Annotated[
    str | None, flag("--concentration", "shared (the default), separate, or a number.", "RULE")
]
Seed = Annotated[int, Option("--seed", min=0, metavar="N", help="One seed gives one result.")]

Column = Annotated[
    str | None, flag("--column", "The vector column; or a,b,c or dim_* or first:last.", "NAME")
]
IdColumn = Annotated[str | None, flag("--id-column", "The column of ids for the labels.", "NAME")]
WeightColumn = Annotated[
    str | None, flag("--weight-column", "The column with each row's weight.", "NAME")
]
Bits = Annotated[
    bool | None,
    flag("--bits/--no-bits", "Whether each byte packs 8 signs, as in binary embeddings."),
]
AllowForeign = Annotated[
    bool, flag("--allow-foreign", "Take rows that seem to come from another embedding model.")
]
SkipInvalid = Annotated[
    bool, flag("--skip-invalid", "Skip zero, null and non-finite rows. Their label is -1.")
]
Storage = Annotated[
    str | None, flag("--storage-options", "fsspec options for URLs, as a JSON object.", "JSON")
]

Effort = Annotated[str, flag("--effort", "auto, or quick for a shorter search.", "EFFORT")]
Recall = Annotated[
    float | None,
    flag(
        "--recall",
        "Trade speed for this share of best clusters, such as 0.99. 1 is exact.",
        "SHARE",
    ),
]
Memory = Annotated[
    str | None,
    flag("--memory", "A limit such as 2GB. Default: a quarter of the machine, from 1GB.", "SIZE"),
]
Threads = Annotated[int | None, flag("--threads", "Default: all cores.", "N")]
Scheduler = Annotated[str | None, flag("--scheduler", "Run on this Dask cluster.", "ADDRESS")]

Labels = Annotated[
    str | None, flag("--labels", "Write labels to a folder/, .zarr, .parquet, .csv or .npy.", "OUT")
]
Top = Annotated[int, Option("--top", min=1, metavar="N", help="Clusters to list for each row.")]
Outliers = Annotated[
    float | None,
    flag("--outliers", "Flag rows farther out than all but this share, such as 0.02.", "SHARE"),
]

Topics = Annotated[
    int | None, flag("--topics", "For a model of topics: cut its tree at this number.", "N")
]
Level = Annotated[
    int | None, flag("--level", "For a model of topics: use this level. 1 is the broadest.", "N")
]
Levels = Annotated[
    bool, flag("--levels", "For a model of topics: also the columns level_1, level_2, ...")
]
Map = Annotated[bool, flag("--map", "For a model of topics: also each row's x and y on its map.")]
Titles = Annotated[
    bool, flag("--titles", "Add a title to the labels. A fit or an update finds and keeps them.")
]
With = Annotated[
    list[str] | None,
    flag("--with", "Copy this column into the labels. It may be repeated.", "COLUMN"),
]
TextColumn = Annotated[
    str | None, flag("--text-column", "The column of texts, if it is not evident.", "NAME")
]
Texts = Annotated[str | None, flag("--texts", "A file with a line of text for each row.", "FILE")]

Missing = Annotated[
    str | None,
    flag(
        "--missing", "If files have gone: drop their rows or not. It is remembered.", "forget|keep"
    ),
]
Checkpoint = Annotated[
    str | None, flag("--checkpoint", "Save progress here; a rerun goes on from it.", "PATH")
]
Force = Annotated[bool, flag("--force", "Replace existing outputs.")]
Json = Annotated[bool, flag("--json", "Print the result as JSON.")]
Quiet = Annotated[bool, flag("--quiet", "Show no progress.", None, "-q")]
Kept = Annotated[
    str | None, flag("--kept", "Write the rows that stay, with all their columns.", "FOLDER")
]
