import base64
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
from scipy import sparse

from scenarios.dataset import Dataset, Network, Truth
from scenarios.store.outline import Outline

HOSTILE = ("<script>alert(1)</script>", r"$\bad{$", "東京\x1b[2J\x00", "W" * 5000, '_"&amp;\u202e\uffff', "a\nb")


def altered(run, **changes):
    """`arrays` and `dataset` can be replaced like the other fields."""
    arrays, dataset = changes.pop("arrays", run.arrays), changes.pop("dataset", run.dataset)
    changes["_read_answer"] = lambda: {"incidents": run.incident_records, "episodes": run.episode_records}
    return replace(run, _read_arrays=lambda: arrays, _read_dataset=lambda: dataset, **changes)


def enlarged(run, agents=1000, rows=100_000, columns=50_000):
    """A completion run as it would be on a ring with a sparse table whose dense form takes 40 GB."""
    random = np.random.default_rng(0)
    L, Q = random.normal(size=(rows, 2)), random.normal(size=(columns, 2))
    i, j = np.divmod(random.choice(rows * columns, 100_000, replace=False), columns)
    Y = sparse.csr_array(((L[i] * Q[j]).sum(axis=1), (i, j)), shape=(rows, columns))
    names = tuple(f"n{n}" for n in range(agents))
    network = Network(names, tuple(tuple(sorted((n + k) % agents for k in (-30, -1, 1, 30))) for n in range(agents)))
    labels = tuple(map(str, range(rows))), tuple(map(str, range(columns))), ()
    dataset = Dataset("completion", Y, None, np.arange(rows) % agents, network, *labels, Truth(L, Q))
    links = [[names[n], names[m], 1, 1000 + n] for n, near in enumerate(network.neighbours) for m in near]

    def spread(record):
        keys = ("residuals", "consensus_Q")
        return {key: dict(zip(names, random.lognormal(size=agents) / record["round"], strict=True)) for key in keys}

    trace = [record | spread(record) if record["event"] == "round" else record for record in run.trace]
    summary = run.summary | {"agents": agents, "links": links}
    outline = Outline.of(dataset)
    return altered(run, summary=summary, trace=trace, outline=outline, dataset=dataset, arrays={"L": L, "Q": Q})


class Parsed(HTMLParser):
    """A page as a browser would take it apart."""

    def __init__(self, html):
        super().__init__()
        self.tags, self.text, self.drawings, self._figure = [], "", {}, None
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        attrs = dict(attrs)
        self.tags.append((tag, attrs))
        if tag == "figure":
            self._figure = attrs["id"].removeprefix("figure-")
        elif tag == "img":
            svg = base64.b64decode(attrs["src"].removeprefix("data:image/svg+xml;base64,"))
            self.drawings[self._figure] = ElementTree.fromstring(svg)

    def handle_data(self, data):
        self.text += data

    def words_in(self, figure):
        return [node.text for node in self.drawings[figure].iter("{http://www.w3.org/2000/svg}text")]
