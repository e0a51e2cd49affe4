"""The README's figures, taken from the results of a run."""

from benchmarks import publish

_TEXT = """\
On {machine} ([method, and where peers win](docs/benchmarks.md)):

- **Clusters:** a million real token vectors of 384 columns, at K=1,024, in {fit} s, with a mean \
cosine of {cosine}.
  SuperKMeans takes {quick} s ({quick_cosine}), or {refined} s with its refinement \
({refined_cosine}), and faiss's e-means {close} s ({close_cosine}).
- **Topics:** among a million real text and token vectors, the levels find {found:.0%} of 227 \
known classes in {topics} s.
  EVoC's find {evoc_found:.0%} in {evoc} s. Our defaults were chosen on a part of that corpus, \
and on the chart's six sets.
- **Out of core:** under `--memory 2GB`, ten million blends of real embeddings get their topics \
in {large_topics} s, or are deduplicated and written out in {cleaning} s.
- **Start-up:** a first fit compiles for {compiling}."""
_FITS = {
    "snstream": ("fit", "cosine"),
    "SuperKMeans": ("quick", "quick_cosine"),
    "SuperKMeans, refined": ("refined", "refined_cosine"),
    "faiss e-means": ("close", "close_cosine"),
}


def first_fits(results):
    """Each method's seconds and mean cosine, in the first case of the whole fits."""
    return {
        method: cells[0].strip(")").split(" (")
        for method, cells in _rows(results, "real_rows.in_memory").items()
    }


def text(results, threads):
    fits, figures = first_fits(results), {}
    for method, names in _FITS.items():
        figures.update(zip(names, fits[method], strict=True))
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
        **figures,
    )


def _rows(results, part):
    """The cells of each row of the part's table, by its first."""
    (table,) = publish.Part.named(part).tables(results)
    return {first: rest for first, *rest in table["rows"]}
