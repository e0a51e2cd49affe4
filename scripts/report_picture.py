"""Make docs/report.png: the report's map of the topics of WordNet's glosses.

    python scripts/report_picture.py DIR

DIR is that of make_real_rows.py. It needs playwright, Pillow and Chromium.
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


def main() -> None:
    raw = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=raw)
    parser.add_argument("data", type=Path, metavar="DIR")
    glosses = parser.parse_args().data / "wordnet"
    texts = (glosses / "texts.txt").read_text("utf-8").splitlines()
    table = pa.table({"text": texts, "embedding": list(np.load(glosses / "embeddings.npy"))})
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        pq.write_table(table, "wordnet.parquet")
        snstream("topics", "wordnet.parquet", "-o", "topics.npz", "--report", "report.html")
        draw(Path("report.html").resolve())


def draw(report: Path) -> None:
    with launched_chromium() as browser:
        page = browser.new_page(viewport={"width": 1280, "height": 812}, device_scale_factor=1.5)
        page.goto(report.as_uri())
        page.locator("#atlas").hover()
        page.mouse.wheel(0, -90)  # so that the map fills its frame
        page.mouse.move(0, 0)
        page.wait_for_timeout(1000)
        picture = Image.open(io.BytesIO(page.locator("#atlas").screenshot())).convert("RGB")
    # A palette keeps the file small.
    picture = picture.quantize(256, Image.Quantize.FASTOCTREE, dither=Image.Dither.NONE)
    picture.save(ROOT / "docs" / "report.png", optimize=True)


if __name__ == "__main__":
    main()
