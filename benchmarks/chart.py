"""The README's chart: time against quality for whole fits, and for topics."""

import numpy as np

from benchmarks.headline import first_fits
from benchmarks.publish import Part

_OWN, _PEER = "#d1495b", "#30638e"


def draw(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.7), layout="constrained")
    left, right = figure.subplots(1, 2)
    (fits,) = Part.named("real_rows.in_memory").tables(results)
    first_case = [[method, *figures] for method, figures in first_fits(results).items()]
    _scatter(left, {"columns": ["method", "seconds", "cosine"], "rows": first_case}, "cosine")
    left.set(title=f"Real rows: {fits['columns'][1]}", xlabel="seconds to fit and label")
    left.set_ylabel("mean cosine to the nearest centre")
    (topics,) = Part.named("topics.against_peers").tables(results)
    _scatter(right, topics, "mean NMI")
    title = "Topics in six sets (auto: not told how many)"
    right.set(title=title, xlabel="seconds for 20,000 rows")
    right.set_ylabel("mean NMI with the classes")
    figure.savefig(path, dpi=130, metadata={"Software": None})


def _scatter(axes, table, quality):
    rows = [dict(zip(table["columns"], row, strict=True)) for row in table["rows"]]
    points = np.array([[row["seconds"], row[quality]] for row in rows], float)
    for row, point in zip(rows, points, strict=True):
        own = row["method"].startswith("snstream")
        axes.scatter(*point, s=70 if own else 40, color=_OWN if own else _PEER)
        ahead, above = ((points - point) / np.ptp(points, axis=0)).T
        crowded = np.any((ahead > 0) & (ahead < 0.33) & (abs(above) < 0.05))
        style = {"textcoords": "offset points", "weight": "bold" if own else "normal", "size": 9}
        axes.annotate(row["method"], point, (-12, 11) if crowded else (7, 0), va="center", **style)
    axes.margins(0.45, 0.12)
    axes.set_xlim(left=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
