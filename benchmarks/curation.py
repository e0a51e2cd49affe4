"""Near-duplicates against brute force and the peers; balanced clusters."""

from functools import partial

import numpy as np

from benchmarks import common, harness
from snstream import SphericalNormalMixture, find_duplicates
from snstream.curation.cells import find_cells


def best_earlier(rows, chosen):
    """Each chosen row's highest cosine with a row before it, by brute force. They are rising."""
    best = np.full(len(chosen), -1.0)
    for low in range(0, len(chosen), 1024):
        own = chosen[low : low + 1024]
        for first in range(0, own[-1], 16384):
            cosines = rows[own] @ rows[first : min(first + 16384, own[-1])].T
            if first + 16384 > own[0]:
                cosines[own[:, None] <= first + np.arange(cosines.shape[1])] = -1
            np.maximum(best[low : low + 1024], cosines.max(axis=1), out=best[low : low + 1024])
    return best


def within_clusters(rows, threshold):
    """The rows that SemDeDup's rule marks, on the cells that snstream would use."""
    cells = find_cells(common.executor_of(rows), len(rows), threshold)
    labels, marked = cells.scorer.assign(rows).label[:, 0], np.zeros(len(rows), bool)
    for own in (np.flatnonzero(labels == label) for label in np.unique(labels)):
        marked[own] = best_earlier(rows[own], np.arange(len(own))) >= threshold
    return marked


def cleared(rows, removed, checked, threshold):
    """For the checked rows: whether each has gone, or has no earlier duplicate that stays."""
    staying, found = np.flatnonzero(~removed), removed.copy()
    left = checked[~removed[checked]]
    found[left] = best_earlier(rows[staying], staying.searchsorted(left)) < threshold + 1e-6
    return found


def recall(args):
    """A row whose best cosine is within 1e-6 of the threshold may go either way."""
    columns = "duplicates", "recall", "SemDeDup's", "wrongly removed", "kept with a duplicate"
    table = harness.Table("Against brute force", "set", "threshold", *columns)
    narrow = common.base_rows(args.data, "e5")[0]
    repeated = common.repeated_set(args.data, "e5", args.pick(40_000, 1000))
    words = np.random.default_rng(0).normal(size=(len(repeated) + 40, 128)).cumsum(axis=0)
    for name, rows, thresholds in [
        ("speed set", common.speed_rows(args.data), (0.9, 0.95)),
        ("e5", narrow, (0.98,)),
        ("e5, repeated", repeated, (0.95, 0.98)),
        ("a chain", common.unit(words[40:] - words[:-40]), (0.95,)),
    ]:
        best = best_earlier(rows, np.arange(len(rows)))
        for threshold in thresholds:
            found = find_duplicates(rows, threshold)
            true = best >= threshold + 1e-6
            removed = cleared(rows, ~found["keep"].to_numpy(), np.flatnonzero(true), threshold)
            recalls = (f"{x[true].mean():.4f}" for x in (removed, within_clusters(rows, threshold)))
            faults = faults_of(rows, found["kept_as"].to_numpy(), threshold)
            table.row(name, threshold, f"{true.sum():,}", *recalls, *faults)


def faults_of(rows, kept_as, threshold):
    """The rows whose keeper goes, ranks lower or is too far; and the share kept with a twin."""
    numbers = np.arange(len(rows))
    stays = kept_as == numbers
    far = np.einsum("ij,ij->i", rows, rows[kept_as]) < threshold - 1e-6
    twins = best_earlier(rows[stays], np.arange(stays.sum())) >= threshold + 1e-6
    return np.sum(far | ~stays[kept_as] | (kept_as > numbers)), f"{twins.mean():.2%}"


def faiss_marks(rows, threshold, enough, n_lists):
    """IVF with the fewest probes that are `enough`. Finding that number is not timed."""
    import faiss

    def build():
        index = faiss.index_factory(rows.shape[1], f"IVF{n_lists},Flat", faiss.METRIC_INNER_PRODUCT)
        index.cp.max_points_per_centroid = 40
        index.train(rows)
        index.add(rows)
        return index

    def marks(chosen):
        limits, _, others = index.range_search(rows[chosen], threshold)
        owners = np.repeat(np.arange(len(chosen)), np.diff(limits).astype(int))
        return np.bincount(owners, others < chosen[owners], len(chosen)) > 0

    building, index = common.timed(build)
    while not enough(marks):
        index.nprobe += 1
    searching, marked = common.timed(lambda: marks(np.arange(len(rows))))
    return f"faiss IVF, {n_lists:,} lists, {index.nprobe} probed", building + searching, marked


def _semhash(rows, threshold):
    """With a far cheaper graph than its default one. It needs no encoder for given vectors."""
    from semhash import SemHash

    cheap = {"connectivity": 8, "expansion_add": 32, "expansion_search": 16}
    records = list(map(str, range(len(rows))))
    found = SemHash.from_embeddings(rows, records, None, **cheap).self_deduplicate(threshold)
    return np.isin(np.arange(len(rows)), [int(each.record) for each in found.filtered])


def against_peers(args):
    rows, threshold = common.speed_set(args.data, args.pick(1_000_000, 8000)), 0.9
    checked = np.sort(np.random.default_rng(0).choice(len(rows), 4096, replace=False))
    true = checked[best_earlier(rows, checked) >= threshold]
    table = harness.Table(f"{len(rows):,} rows at {threshold}", "method", "seconds", "recall")

    def show(name, seconds, marked):
        table.row(name, f"{seconds:.1f}", f"{marked[true].mean():.4f}")

    find_duplicates(rows[:20_000])  # loads the kernels
    seconds, found = common.timed(lambda: find_duplicates(rows, threshold))
    show("snstream", seconds, marked := cleared(rows, ~found["keep"].to_numpy(), true, threshold))
    if not (args.has("faiss") and args.has("semhash")):
        return
    wanted, n_lists = min(marked[true].mean(), 0.99), args.pick(2048, 16)
    theirs = faiss_marks(rows, threshold, lambda marks: marks(true).mean() >= wanted, n_lists)
    show(*theirs)
    most = max(round(1.5 * theirs[1]), 20)
    again = partial(common.speed_set, args.data, len(rows))
    if found := common.timed_within(most, again, partial(_semhash, threshold=threshold)):
        show("SemHash", *found)
    else:
        table.row("SemHash", f"stopped after {most}", "")


def balance(args):
    columns = "largest share", "mean cosine", "plain", "seconds", "plain"
    table = harness.Table("`balanced=True` on the speed set", "K", *columns)
    rows = common.speed_set(args.data)
    SphericalNormalMixture(40, balanced=True).fit(rows[:2000])  # loads the kernels
    for count in args.pick((64, 1024), (8,)):
        found = []
        for balanced in (True, False):
            model = SphericalNormalMixture(count, balanced=balanced, random_state=0)
            seconds, labels = common.timed(partial(model.fit_predict, rows))
            found.append((labels, np.cos(model.outlier_scores(rows)).mean(), seconds))
        largest = np.bincount(found[0][0]).max() * count / len(rows)
        cosines, times = [f"{each[1]:.4f}" for each in found], [f"{each[2]:.1f}" for each in found]
        table.row(f"{count:,}", f"{largest:.3f}", *cosines, *times)


if __name__ == "__main__":
    harness.run_parts(__doc__, recall, against_peers, balance)
