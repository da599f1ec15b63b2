from hypothesis import given
from hypothesis import strategies as st

from broker.fragments import Reassembler, split


def reassembler(**options):
    reasons = []
    return Reassembler(lambda topic, reason: reasons.append(reason), **options), reasons


@given(st.sampled_from([b"", b"RMP\x01"]), st.binary(max_size=200), st.integers(25, 100), st.randoms())
def test_pieces_fit_and_join_in_any_order(prefix, content, limit, random):
    pieces = split(prefix + content, limit, 1)
    random.shuffle(pieces)
    joiner, reasons = reassembler()
    assert max(map(len, pieces)) <= limit
    assert [joiner.feed("t", piece) for piece in pieces] == [None] * (len(pieces) - 1) + [prefix + content]
    assert (reasons, joiner.held_bytes) == ([], 0)


def test_interleaved_and_repeated_pieces_do_not_mix():
    joiner, _ = reassembler()
    (a1, a2), (b1, b2) = split(b"a" * 150, 100, 1), split(b"b" * 150, 100, 2)
    assert [joiner.feed("t", piece) for piece in (a1, b1, a1, b2, a2)] == [None, None, None, b"b" * 150, b"a" * 150]


def test_unfinished_payloads_cannot_fill_memory():
    joiner, reasons = reassembler(limit=5000)
    for identity in range(100):
        joiner.feed("t", split(bytes(2000), 500, identity)[0])
        assert joiner.held_bytes <= 5000
    assert set(reasons) == {"stale"}
    assert [joiner.feed("t", piece) for piece in split(bytes(2000), 500, 777)][-1] == bytes(2000)


def test_bad_pieces_are_reported():
    joiner, reasons = reassembler(limit=1000)
    first, second = split(bytes(150), 100, 1)
    for piece in (split(bytes(2000), 500, 2)[0], first[:10], first, second + b"extra"):
        assert joiner.feed("t", piece) is None
    assert reasons == ["oversized", "malformed", "malformed"]
