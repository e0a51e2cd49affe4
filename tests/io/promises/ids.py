"""The ids: which column goes beside the labels."""

from tests.io.promises.rows import LETTERS, LISTS, N, Reads, Refused, file, settled, table
from tests.io.promises.vectors import SHUFFLED
from tests.io.samples import IDS, MATRIX

NUMBERS, DOCUMENTS = list(range(N)), [row // 10 for row in range(N)]
CHOSEN = {
    "a name in any case": ({"docId": SHUFFLED, **LETTERS}, SHUFFLED),
    "id before slug": ({"slug": IDS[::-1], "id": IDS, **LISTS}, IDS),
    "the key that does not repeat": ({"doc_id": DOCUMENTS, "chunk_id": IDS, **LISTS}, IDS),
    "a lone key that repeats": ({"doc_id": DOCUMENTS, **LISTS}, DOCUMENTS),
    "a column named index": ({"index": SHUFFLED, **LETTERS}, SHUFFLED),
    "a column that counts": ({"n": NUMBERS, **LETTERS}, NUMBERS),
    "no match": ({"paper_id": IDS, "title": IDS, **LISTS}, None),
}
DOUBTS = {
    "two keys that do not repeat": {"doc_id": SHUFFLED, "chunk_id": IDS},
    "two keys that repeat": {"doc_id": DOCUMENTS, "chunk_id": [0, 1, 2] * 10, "name": IDS},
    "a key that repeats beside another": {"doc_id": DOCUMENTS, "passage_id": IDS},
}


def with_ids(ids):
    rows = (f"{key},{','.join(map(str, row))}\n" for key, row in zip(ids, MATRIX, strict=True))
    return file("a.csv", f"id,{','.join(LETTERS)}\n" + "".join(rows))


ROWS = {
    "007 stays text": Reads(with_ids(["007", *NUMBERS[1:]]), ["007", *map(str, NUMBERS[1:])]),
    "1.10 stays text": Reads(
        with_ids([f"{n}.10" for n in NUMBERS]),
        [f"{n}.10" for n in NUMBERS],
        options={"id_column": "id"},
    ),
    "a term called key": Reads(
        table("pandas", {k.replace("c", "key"): v for k, v in LETTERS.items()}), None
    ),
    "a column that is not there": Refused(
        table("csv", LISTS), "no column 'name'", None, {"id_column": "name"}
    ),
}
for form in "parquet", "csv", "jsonl":
    ROWS |= {f"{name} in {form}": Reads(table(form, x), ids) for name, (x, ids) in CHOSEN.items()}
    for name, keys in DOUBTS.items():
        then = settled(id_column=list(keys)[-1])
        ROWS[f"{name} in {form}"] = Refused(table(form, keys | LISTS), "'doc_id'", then)
for form in "parquet", "jsonl", "pandas":
    nested = table(form, {"meta": [{"name": key, "page": 1} for key in IDS], **LISTS})
    ROWS[f"a nested field in {form}"] = Reads(nested, options={"id_column": "meta.name"})
