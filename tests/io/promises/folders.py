"""Several files: their order, what is passed over, and shards that disagree."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from tests.io.promises.formats import in_stream
from tests.io.promises.rows import LISTS, RUN, N, Reads, Refused, files, settled
from tests.io.samples import IDS, MATRIX, list_table


def npy(start=0, stop=N):
    return lambda path: np.save(path, MATRIX[start:stop])


def parquet(columns, start=0, stop=N):
    return partial(pq.write_table, pa.table(columns)[start:stop])


def halves(first, second):
    return files({"0.parquet": parquet(first, 0, 15), "1.parquet": parquet(second, 15)})


def saved_in(*counts):
    """A set that is saved over and over, in so many shards each time."""
    return {
        f"data-{shard:05}-of-{count:05}.arrow": partial(in_stream, table=list_table().take(rows))
        for count in counts
        for shard, rows in enumerate(np.array_split(np.arange(N), count))
    }


SHARDS = {"a/part-2.npy": npy(0, 7), "a/part-3.npy": npy(0, 0), "a/part-10.npy": npy(7, 20)}
SHARDS["b.npy"] = npy(20)
CLUTTER = "_SUCCESS .b.npy README.md info.json ids.txt c.npy.partial _temporary/d.npy b.npy.md5"
BESIDE = dict.fromkeys([*CLUTTER.split(), "model.safetensors", "cat.jpg", "a/part-2.json"], "x")
BESIDE |= {"index.faiss": bytes(50_000), "texts.json": json.dumps(["some words"] * 5000)}
KEYED = {"id": IDS, **LISTS}
LIKE_SHARDS = {
    "part-1.parquet.gzip": parquet(KEYED),
    "part-1.dat": "x",
    "late rows": parquet(KEYED),
    "more.json": json.dumps(LISTS),
    "more.safetensors": "x",
}
SETS = [
    {"minilm/0.npy": npy(0, 15), "mpnet/0.npy": npy(15)},
    {"img_emb/0.npy": npy(0, 9), "text_emb/0.npy": npy(9)},
    {"after.npy": npy(0, 15), "before.npy": npy(15)},
]
PLAIN = [("2024-01/part-0", "2024-02/part-0"), ("lang=de/0f3a9c7e11", "lang=en/b2c4d6e8fa"), "ab"]
REVERSED = dict(reversed(RUN.items()))

ROWS = {
    **{
        f"natural order by {x!r}": Reads(files(SHARDS | BESIDE, x), None)
        for x in ("", "*", "**", "**/*.npy")
    },
    **{
        f"plain shards {first}": Reads(
            files({f"{first}.npy": npy(0, 15), f"{second}.npy": npy(15)}), None
        )
        for first, second in PLAIN
    },
    **{
        f"a file like a shard: {name}": Refused(
            files({"part-0.parquet": parquet(KEYED), name: x}), name
        )
        for name, x in LIKE_SHARDS.items()
    },
    **{f"separate sets {n}": Refused(files(x), "separate sets") for n, x in enumerate(SETS)},
    **{f"listed sets {n}": Reads(files(x, list(x)), None) for n, x in enumerate(SETS)},
    "a list keeps its order": Reads(files(SHARDS, ["b.npy", "a"]), None, np.roll(MATRIX, 10, 0)),
    "brackets in a name": Reads(files({"run [1]/a.npy": npy()}, "run [1]"), None),
    "one save": Reads(files(saved_in(2) | {"state.json": "{}"})),
    "two saves": Refused(files(saved_in(3, 2)), "two saves.*-of-"),
    "dimensions in another order": Reads(halves(RUN, REVERSED), None),
    "CSV with dimensions in another order": Reads(
        files(
            {"0.csv": pd.DataFrame(RUN)[:9].to_csv(), "1.csv": pd.DataFrame(REVERSED)[9:].to_csv()}
        ),
        list(range(N)),
    ),
    "other dimensions": Refused(halves(RUN, {f"x{k}": v for k, v in RUN.items()}), "'xdim_0'"),
    "another width": Refused(halves(LISTS, {"embedding": MATRIX[:, :9].tolist()}), "9 columns"),
    "vectors of other names": Refused(
        halves({"emb_minilm": list(MATRIX)}, {"emb_e5": list(MATRIX)}),
        "'emb_minilm' in .* but 'emb_e5' in",
        settled(None, column="emb_*"),
    ),
    "ids spelled otherwise": Reads(halves({"doc_id": IDS, **LISTS}, {"DocID": IDS, **LISTS})),
    "ids of other names": Refused(
        halves({"uuid": IDS, **LISTS}, {"key": IDS, **LISTS}),
        "calls its ids 'key'",
        settled(IDS[:15] + [None] * 15, id_column="uuid"),
    ),
    "a first shard without ids": Reads(halves(LISTS, KEYED), [None] * 15 + IDS[15:]),
    **{
        f"ids {large} and {small}": Reads(
            halves(*({"id": np.full(N, x), **LISTS} for x in (np.uint64(large), np.int32(small)))),
            [kind(large)] * 15 + [kind(small)] * 15,
        )
        for large, small, kind in [(2**63, -1, str), (2**63, 1, int), (5, -1, int)]
    },
    "text shards, one empty": Reads(
        files(
            {
                "0.jsonl": '{"id": 1, "v": [1, 2]}',
                "1.jsonl": "",
                "2.jsonl": '{"id": "b", "v": [3, 4]}',
            }
        ),
        ["1", "b"],
        np.array([[1, 2], [3, 4]]),
    ),
    "mixed formats": Refused(files(SHARDS | {"labels.csv": "x,y\n1,2\n"}), "mixes formats: CSV"),
    "no data": Refused(files({"README.md": "x"}), "no data files"),
    "no match": Refused(files(SHARDS, "*.parquet"), "no file matches"),
}
