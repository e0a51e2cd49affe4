"""Make docs/report.png from the demo's report. It needs playwright, Pillow and Chromium.

python scripts/report_picture.py
"""

import contextlib
import io
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(ROOT))

from tests.report.driving import launched_chromium, snstream  # noqa: E402


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        snstream("demo", "--rows", 5000)
        with launched_chromium() as browser:
            page = browser.new_page(
                viewport={"width": 1280, "height": 812}, device_scale_factor=1.5
            )
            page.goto(Path("snstream-demo/report.html").resolve().as_uri())
            picture = Image.open(io.BytesIO(page.screenshot())).convert("RGB")
    # A palette keeps the file small.
    picture = picture.quantize(256, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    picture.save(ROOT / "docs" / "report.png", optimize=True)


if __name__ == "__main__":
    main()
