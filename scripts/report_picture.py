"""Make docs/report.png: the first screen of a report on the mixed corpus.

    python scripts/report_picture.py DIR

DIR is that of the benchmarks. Where a set comes without its texts, the name of a row's class stands
in for its text. DBLP's classes have no names, so it is left out. It needs playwright, Pillow and
Chromium.
"""

import argparse
import contextlib
import io
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from tests.report.driving import launched_chromium, snstream  # noqa: E402

SETS = [f"minilm/{name}" for name in ("banking77", "clinc150", "stackoverflow", "agnews")]
SETS += ["wordnet"]


def main() -> None:
    raw = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=raw)
    parser.add_argument("data", type=Path, metavar="DIR")
    sets = (parser.parse_args().data / name for name in SETS)
    table = pa.concat_tables(map(table_of, sets))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        pq.write_table(table, "mixed.parquet")
        snstream("topics", "mixed.parquet", "-o", "topics.npz", "--report", "report.html")
        draw(Path("report.html").resolve())


def table_of(folder: Path) -> pa.Table:
    file = next(path for name in ("texts.txt", "labels.txt") if (path := folder / name).exists())
    rows = np.load(folder / "embeddings.npy").astype(np.float32)
    texts = file.read_text("utf-8").splitlines()
    return pa.table({"text": texts, "embedding": list(rows)})


def draw(report: Path) -> None:
    with launched_chromium() as browser:
        screen = {"viewport": {"width": 1280, "height": 720}, "device_scale_factor": 1.25}
        page = browser.new_page(**screen, color_scheme="dark")
        page.goto(report.as_uri())
        page.wait_for_selector("#titles button")
        picture = Image.open(io.BytesIO(page.screenshot())).convert("RGB")
    # A palette keeps the file small.
    picture = picture.quantize(256, Image.Quantize.MEDIANCUT, dither=Image.Dither.NONE)
    picture.save(ROOT / "docs" / "report.png", optimize=True)


if __name__ == "__main__":
    main()
