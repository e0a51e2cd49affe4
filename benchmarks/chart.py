"""The README's chart: time against quality for whole fits, and for topics."""

from benchmarks.publish import Part

_OWN, _PEER = "#d1495b", "#30638e"


def draw(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.7), layout="constrained")
    left, right = figure.subplots(1, 2)
    (fits,) = Part.named("fits.all_peers").tables(results)
    _scatter(left, fits, "mean cosine")
    left.set(title=fits["title"], xlabel="seconds to fit and label")
    left.set_ylabel("mean cosine to the nearest centre")
    (topics,) = Part.named("topics.against_peers").tables(results)
    _scatter(right, topics, "mean NMI")
    right.set(title="Topics in six labelled sets", xlabel="seconds for 20,000 rows")
    right.set_ylabel("mean NMI with the classes")
    figure.savefig(path, dpi=130, metadata={"Software": None})


def _scatter(axes, table, quality):
    for row in table["rows"]:
        cells, name = dict(zip(table["columns"], row, strict=True)), row[0]
        point, own = (float(cells["seconds"]), float(cells[quality])), name.startswith("snstream")
        axes.scatter(*point, s=70 if own else 40, color=_OWN if own else _PEER)
        style = {"textcoords": "offset points", "weight": "bold" if own else "normal", "size": 9}
        axes.annotate(name, point, (7, 0), va="center", **style)
    axes.margins(0.32, 0.12)
    axes.set_xlim(left=0)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
