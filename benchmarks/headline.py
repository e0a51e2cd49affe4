"""The README's figures, taken from the results of a run."""

from benchmarks import publish

_TEXT = """\
On {machine} ([method, and where peers win](docs/benchmarks.md)):

- **Clusters:** a million real token vectors of 384 columns, at K=1,024, in {fit} s, with a mean \
cosine of {cosine}; or with `effort="quick"` in {quick} s ({quick_cosine}).
  The quickest mode of SuperKMeans takes {mode} s ({mode_cosine}). The peer that fits most \
closely, {closest}, takes {close} s ({close_cosine}).
- **Topics:** among a million real text and token vectors, the tree of topics recovers \
{found:.0%} of 227 known classes in {topics} s.
  EVoC's tree recovers {evoc_found:.0%} in {evoc} s. Our defaults were chosen on a part of \
that corpus, and on the chart's six sets.
- **Out of core:** under `--memory 2GB`, ten million vectors, each mixed from three real \
embeddings, get their topics in {large_topics} s, or are deduplicated and written out in \
{cleaning} s.
- **Start-up:** a first fit compiles for {compiling}."""


def first_fits(results):
    """The seconds and mean cosine of each method that finished the first case of the whole fits."""
    return {
        method: cells[0].strip(")").split(" (")
        for method, cells in _rows(results, "real_rows.in_memory").items()
        if "(" in cells[0]
    }


def clusters(results):
    """The figures of the first line."""
    fits = first_fits(results)
    modes = (name for name in fits if name.startswith("SuperKMeans"))
    peers = (name for name in fits if not name.startswith("snstream"))
    closest = max(peers, key=lambda name: float(fits[name][1]))
    shown = {
        ("fit", "cosine"): "snstream",
        ("quick", "quick_cosine"): "snstream, quick",
        ("mode", "mode_cosine"): min(modes, key=lambda name: float(fits[name][0])),
        ("close", "close_cosine"): closest,
    }
    figures = {"closest": closest}
    for names, method in shown.items():
        figures.update(zip(names, fits[method], strict=True))
    return figures


def text(results, threads):
    *_, million = _rows(results, "corpora.found").values()
    _, _, found, topics, evoc_found, evoc, _ = million
    _, _, large_topics, _ = _rows(results, "topics.from_disk")["10,000,000"]
    _, cleaning, _, _ = _rows(results, "cleaning.from_disk")["`--kept`"]
    (compiling,) = _rows(results, "startup.startup")["Compiling, on the first run"]
    return _TEXT.format(
        machine=f"{threads} cores, {publish.processor()}",
        found=float(found),
        topics=topics,
        evoc_found=float(evoc_found),
        evoc=evoc,
        large_topics=large_topics,
        cleaning=cleaning,
        compiling=compiling,
        **clusters(results),
    )


def _rows(results, part):
    """The cells of each row of the part's table, by its first."""
    (table,) = publish.Part.named(part).tables(results)
    return {first: rest for first, *rest in table["rows"]}
