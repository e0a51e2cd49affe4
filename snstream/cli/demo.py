"""snstream demo"""

import os
import tempfile
import time
from pathlib import Path
from typing import Annotated

from typer import Option

from snstream.cli import options as o
from snstream.cli.info import print_model
from snstream.cli.report import Report
from snstream.cli.running import Run, on_interrupt

_FOLDER, _MARK = "snstream-demo", ".snstream-demo"


def run(
    rows: Annotated[int, Option("--rows", min=5000, metavar="N", help="Rows to plant.")] = 200_000,
    output: Annotated[
        str | None, o.flag("--output", f"The folder to fill. Default: {_FOLDER}.", "FOLDER", "-o")
    ] = None,
    seed: o.Seed = 0,
    quiet: o.Quiet = False,
) -> None:
    """Find planted clusters out of core, and report on the topics of Python's own docstrings.

    It leaves embeddings.zarr, docstrings.parquet and report.html, to try the other commands on.
    """
    from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

    from snstream import open_source
    from snstream.cli.demo_data import CLUSTERS, COLUMNS, CONCENTRATION, write_planted
    from snstream.execution.early_labels import KeptLabels
    from snstream.workflows.fit import fit
    from snstream.workflows.label import labels_of
    from snstream.workflows.settings import Settings

    folder = _claimed(output)
    size = rows * COLUMNS * 4
    with on_interrupt(f"the demo's files in {folder} are unfinished"):
        planted = write_planted(store := folder / "embeddings.zarr", rows, seed, quiet)
        began = time.perf_counter()
        settings = Settings(
            n_components=CLUSTERS, random_state=seed, memory_limit=size // 4, verbose=not quiet
        )
        kept = KeptLabels()
        model, executor = fit(open_source(store), settings, early=kept)
        found = labels_of(model, executor, kept)
        seconds = time.perf_counter() - began
        results = {
            "store": f"{size / 1e6:,.0f} MB, clustered within {size / 4e6:,.0f} MB for its rows",
            "planted": f"{CLUSTERS} clusters of concentration {CONCENTRATION:g}, sorted by cluster",
            "time": f"{seconds:,.1f} s (a first run also compiles the kernels)",
            "adjusted Rand index": f"{adjusted_rand_score(planted, found):.4f} (1 is perfect)",
            "NMI": f"{normalized_mutual_info_score(planted, found):.4f}",
            "left in": str(store),
        }
        results |= _report_on_docstrings(folder, seed, quiet)
    print_model(model.fitted, model.fitted.record.history, results)


def _claimed(output: str | None) -> Path:
    """A folder that is new, empty, or an earlier demo's."""
    if output is None and not os.access(".", os.W_OK):
        output = tempfile.mkdtemp(prefix=f"{_FOLDER}-")
    folder = Path(output or _FOLDER).resolve()
    folder.mkdir(parents=True, exist_ok=True)
    if any(folder.iterdir()) and not (folder / _MARK).exists():
        raise ValueError(f"{folder} holds other things, so it is left as it is: name another (-o)")
    (folder / _MARK).touch()
    return folder


def _report_on_docstrings(folder: Path, seed: int, quiet: bool) -> dict[str, str]:
    from snstream import open_source
    from snstream.cli.demo_data import write_docstrings
    from snstream.workflows.fit import fit
    from snstream.workflows.settings import TopicSettings

    write_docstrings(texts := folder / "docstrings.parquet")
    source = open_source(texts)
    page = folder / "report.html"
    model = fit(source, TopicSettings(random_state=seed, verbose=not quiet))[0]
    Report.of(Run(), str(page), None, None).make(model, source)
    return {
        "topics": f"{model.fitted.n_clusters} among the {source.n_rows:,} texts of {texts}",
        "open this": page.as_uri(),
    }
