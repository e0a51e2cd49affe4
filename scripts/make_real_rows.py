"""Make the real rows and the wide rows of the benchmarks: token vectors of WordNet's noun glosses.

    python scripts/make_real_rows.py DIR --wordnet /usr/share/wordnet

It writes DIR/wordnet and DIR/wordnet-wide, about 2 GB, in half an hour on two cores. It needs
sentence-transformers, and WordNet 3.0 (Princeton University), as in Debian's wordnet-base.
"""

import argparse
import random
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

SETS = {
    "wordnet": ("sentence-transformers/all-MiniLM-L6-v2", None),
    "wordnet-wide": ("sentence-transformers/all-mpnet-base-v2", 25_000),
}
"""Each folder's model, and how many glosses it takes."""
_MOST_CHARACTERS, _MOST_TOKENS = 600, 96
_GLOSSES_AT_ONCE = 8192


class Gloss(NamedTuple):
    category: str
    """The number of its lexicographer file, such as that of the animals."""
    text: str


def read_glosses(wordnet: Path) -> Iterator[Gloss]:
    """Each noun's first word and its definition, without the examples."""
    with open(wordnet / "data.noun", encoding="utf-8") as file:
        for line in file:
            if line.startswith(" "):  # the licence
                continue
            fields, _, gloss = line.partition(" | ")
            _, category, _, _, word, *_ = fields.split()
            definition = " ".join(gloss.partition('; "')[0].split())
            yield Gloss(category, f"{word.replace('_', ' ')}: {definition}"[:_MOST_CHARACTERS])


def write_set(folder: Path, model_name: str, glosses: list[Gloss]) -> None:
    from sentence_transformers import SentenceTransformer

    model = SentenceTransformer(model_name)
    model.max_seq_length = _MOST_TOKENS
    texts = [gloss.text for gloss in glosses]
    means, inner_tokens = [], []
    for first in range(0, len(texts), _GLOSSES_AT_ONCE):
        some = texts[first : first + _GLOSSES_AT_ONCE]
        for tensor in model.encode(some, batch_size=128, output_value="token_embeddings"):
            tokens = tensor.float().cpu().numpy()
            means.append(tokens.mean(axis=0))
            inner_tokens.append(tokens[1:-1].astype(np.float16))  # without the two markers
        print(f"{folder}: {len(means):,} of {len(texts):,} glosses", flush=True)
    folder.mkdir(parents=True, exist_ok=True)
    unit = means / np.linalg.norm(means, axis=1, keepdims=True)
    np.save(folder / "embeddings.npy", unit.astype(np.float16))
    np.save(folder / "tokens.npy", np.concatenate(inner_tokens))
    (folder / "texts.txt").write_text("\n".join(texts), "utf-8")
    (folder / "labels.txt").write_text("\n".join(each.category for each in glosses), "utf-8")


def main() -> None:
    raw = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=raw)
    parser.add_argument("data", type=Path, metavar="DIR")
    parser.add_argument("--wordnet", type=Path, required=True, help="the folder of data.noun")
    parser.add_argument("--glosses", type=int, help="take only the first so many, for a trial")
    args = parser.parse_args()
    glosses = list(read_glosses(args.wordnet))
    for name, (model_name, count) in SETS.items():
        chosen = glosses if count is None else random.Random(0).sample(glosses, count)
        write_set(args.data / name, model_name, chosen[: args.glosses])


if __name__ == "__main__":
    main()
