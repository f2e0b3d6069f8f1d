"""Make docs/images/report.png: the top of the report of the simulated demo night.

Run from the checkout, with Chromium on PATH: python -m benchmarks.report_picture
"""

from pathlib import Path
from tempfile import TemporaryDirectory

from hypnobeat.serving.demo import predict_demo_night
from hypnobeat.serving.outputs import write_prediction
from tests.serving.browsing import open_chromium

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "report.png"
WIDTH_PX = 1080


def main() -> None:
    with TemporaryDirectory() as folder, open_chromium() as browser:
        write_prediction(predict_demo_night(), folder)
        page = browser.new_page(viewport={"width": WIDTH_PX, "height": 800})
        page.goto(Path(folder, "report.html").as_uri())
        chart = page.locator("#night").bounding_box()
        top = {"x": 0, "y": 0, "width": WIDTH_PX, "height": chart["y"] + chart["height"] + 12}
        page.screenshot(path=PICTURE, clip=top, full_page=True)
    print(f"Wrote {PICTURE}")


if __name__ == "__main__":
    main()
