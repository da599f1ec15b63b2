"""What an agent's links put into packets, and when."""

import pytest

from agents.messages import Message
from agents.network.link import ROUND_TRIP_MEMORY, Link
from agents.network.mesh import MOST_SHARING, Mesh
from agents.shard import Timing

TIMING = Timing(resend=0.03)


class Word(Message):
    text: str


def mesh_of(index, neighbours):
    return Mesh(index, 0, TIMING, {m: Link(0.0) for m in neighbours}, watched=[])


def heard(mesh, sender, outbox, now):
    mail = mesh.receive([(sender, packet) for _, packet in outbox], now)
    return [message.text for _, message in mail.messages]


def test_neighbours_that_are_due_the_same_items_share_a_packet():
    children = list(range(1, MOST_SHARING + 4))
    parent, word = mesh_of(0, children), Word("all")
    for child in children:
        parent.post(child, word)
    parent.post(children[-1], Word("last"))
    outbox = parent.send(0.0)
    assert [len(receivers) for receivers, _ in outbox] == [MOST_SHARING, 2, 1]
    assert [heard(mesh_of(child, [0]), 0, outbox, 0.0) for child in children[-2:]] == [["all"], ["all", "last"]]


def test_a_shared_packet_is_sent_again_only_to_whoever_missed_it():
    parent, lucky, unlucky, word = mesh_of(0, [1, 2]), mesh_of(1, [0]), mesh_of(2, [0]), Word("first")
    parent.post(1, word)
    parent.post(2, word)
    assert heard(lucky, 0, parent.send(0.0), 0.0) == ["first"]
    assert not lucky.send(0.0)
    heard(parent, 1, lucky.send(lucky.wake_at), 0.02)
    assert not parent.send(0.02) and parent.wake_at == TIMING.resend
    parent.post(2, Word("second"))
    outbox = parent.send(parent.wake_at)
    assert [receivers for receivers, _ in outbox] == [(2,)]
    assert heard(unlucky, 0, outbox, 0.04) == ["first", "second"]


def test_the_time_that_an_answer_was_held_back_is_no_part_of_the_round_trip():
    sender, receiver = mesh_of(0, [1]), mesh_of(1, [0])
    sender.post(1, Word("question"))
    heard(receiver, 0, sender.send(1.0), 501.0)  # The two clocks have nothing in common.
    heard(sender, 1, receiver.send(503.0), 3.4)
    assert sender.links[1].round_trip == pytest.approx(0.4 / ROUND_TRIP_MEMORY)
