import os
import shutil

import pytest

from tests.rankmesh.report.browser import chromium
from tests.rankmesh.report.support import HOSTILE, Parsed

INKED_SHARES = """Promise.all([...document.images].map(async image => {
    await image.decode();
    const context = new OffscreenCanvas(image.naturalWidth, image.naturalHeight).getContext("2d");
    context.drawImage(image, 0, 0);
    const pixels = new Uint32Array(context.getImageData(0, 0, image.naturalWidth, image.naturalHeight).data.buffer);
    return pixels.filter(pixel => pixel != 0 && pixel != 0xffffffff).length / pixels.length;
}))"""


def test_a_browser_draws_every_picture_fetches_nothing_and_fits_a_phone(hostile_report, tmp_path):
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None or os.name != "posix":
        pytest.skip("needs Chromium on a POSIX system")
    with chromium(program, tmp_path) as tab:
        tab.open(hostile_report, width=360)
        shares = tab.evaluate(INKED_SHARES)
        assert len(shares) == len(Parsed(hostile_report.read_text("utf-8")).drawings) >= 10
        assert min(shares) > 0.01
        requested = {event["request"]["url"] for event in tab.heard("Network.requestWillBeSent")}
        assert {url for url in requested if not url.startswith("data:")} == {hostile_report.as_uri()}
        assert tab.heard("Log.entryAdded") == []
        assert tab.evaluate("document.scripts.length") == 0
        assert HOSTILE[0] in tab.evaluate("document.body.innerText")
        assert tab.evaluate("document.documentElement.scrollWidth") <= 360
