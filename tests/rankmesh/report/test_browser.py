import os
import shutil
from itertools import combinations

import numpy as np
import pytest

from tests.monitoring import ring, solve
from tests.rankmesh.report.browser import chromium
from tests.rankmesh.report.support import HOSTILE, Parsed

INKED_SHARES = """Promise.all([...document.images].map(async image => {
    await image.decode();
    const context = new OffscreenCanvas(image.naturalWidth, image.naturalHeight).getContext("2d");
    context.drawImage(image, 0, 0);
    const pixels = new Uint32Array(context.getImageData(0, 0, image.naturalWidth, image.naturalHeight).data.buffer);
    return pixels.filter(pixel => pixel != 0 && pixel != 0xffffffff).length / pixels.length;
}))"""
TEXT_BOXES = """[...document.images].filter(image => image.src.startsWith("data:image/svg")).map(image => {
    const bytes = Uint8Array.from(atob(image.src.split(",")[1]), letter => letter.charCodeAt(0));
    const svg = new DOMParser().parseFromString(new TextDecoder().decode(bytes), "image/svg+xml").documentElement;
    const whole = document.body.appendChild(svg).getBoundingClientRect();
    return [...svg.querySelectorAll("text")].map(text => {
        const box = text.getBoundingClientRect(), x = box.x - whole.x, y = box.y - whole.y;
        const [width, height] = [whole.width, whole.height];
        return [text.textContent, x / width, y / height, (x + box.width) / width, (y + box.height) / height];
    });
})"""


def browser():
    program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if program is None or os.name != "posix":
        pytest.skip("needs Chromium on a POSIX system")
    return program


def test_a_browser_draws_every_picture_fetches_nothing_and_fits_a_phone(hostile_report, tmp_path):
    with chromium(browser(), tmp_path) as tab:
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


def test_no_text_of_an_episodes_charts_is_clipped_or_runs_into_another(tmp_path):
    loads, routing = ring(
        changes={(flow, 20 + 9 * n): 250.0 + n for n, flow in enumerate(["a-c"] * 3 + ["e-b", "b-a"])}
    )
    loads.iloc[70:78, routing.index.get_indexer(["c-d", "d-c"])] = 0
    result = solve("anomalies", loads * 1e6, routing=routing)
    with chromium(browser(), tmp_path) as tab:
        tab.open(result.report(tmp_path / "report.html"), width=1200)
        text, charts = tab.evaluate("document.body.innerText"), tab.evaluate(TEXT_BOXES)[:5]
    assert text.index("link down") < text.index("120 min") < text.index("spike of +25") < text.index("Objective")
    titles = [word for chart in charts[:4] for word, *_ in chart if ": " in word]
    assert len({title.partition(" ")[2] for title in titles}) == 4
    for chart in charts:
        assert [word for word, *sides in chart if min(sides) < 0 or max(sides) > 1] == []
        for (a, *one), (b, *other) in combinations(chart, 2):
            assert (np.minimum(one[2:], other[2:]) - np.maximum(one[:2], other[:2])).min() < 0.005, (a, b)
