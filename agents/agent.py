"""An agent: a state machine that takes the time and a batch of messages, and returns messages."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from math import inf

import numpy as np

from agents.conductor import Conductor
from agents.net.link import Link
from agents.net.mesh import Letter, Mail, Mesh, Outgoing
from agents.net.tree import Tree
from agents.node import Agreement, Iterate, Knowledge, Node
from agents.saving import load, save, saved
from agents.shard import Shard
from agents.sums.stage import Pass, Procedure, Request
from agents.types import Body


@saved
@dataclass
class State:
    mesh: Mesh
    knowledge: Knowledge = field(default_factory=Knowledge)
    tree: Tree = field(default_factory=Tree)
    early_call: list[Request] | None = None
    """A call can overtake the news of who one's parent is."""
    current: Pass | None = None
    conductor: Conductor | None = None
    must_begin: bool = False
    wake_at: float = 0.0
    leaving_until: float | None = None


class Agent:
    def __init__(self, shard: Shard, now: float = 0.0, incarnation: int = 0, rejoining: bool = False) -> None:
        """`incarnation` must exceed that of any earlier life of this agent in the run."""
        mesh = Mesh(shard.index, incarnation, {m: Link(now) for m in shard.neighbours}, watched=list(shard.neighbours))
        self._bind(shard, State(mesh, must_begin=rejoining or shard.index == 0))

    def _bind(self, shard: Shard, state: State) -> None:
        self.shard, self.state, self.node = shard, state, Node(shard, state.knowledge)
        self._turn: Procedure[None] | None = None
        self._see_tree()

    def _see_tree(self) -> None:
        node, tree = self.node, self.state.tree
        node.neighbours, node.parent, node.children = self.state.mesh.usable, tree.parent, tree.children

    @property
    def wake_at(self) -> float:
        """When to call `step` even if no message has come."""
        return self.state.wake_at

    def step(self, now: float, inbox: Sequence[tuple[int, Body]]) -> tuple[list[Outgoing], bool]:
        """The messages to send, and whether anything was computed."""
        state, mesh, timing = self.state, self.state.mesh, self.shard.timing
        if state.leaving_until is not None:
            again = state.wake_at <= now < state.leaving_until
            if state.wake_at <= now:
                state.wake_at = now + min(timing.resend, timing.suspect / 20) if again else inf
            return mesh.say_goodbye(inbox, now, again), False
        letters: list[Letter] = []
        mail = mesh.receive(inbox, now, timing)
        if state.must_begin and mail.epoch_from is None:
            mesh.begin_epoch(mail)
        state.must_begin = False
        if mail.epoch_from is not None:
            self._begin_epoch(mail, mail.epoch_from, now, letters)
        # A diverging iterate overflows. That is reported as an outcome, not as warnings.
        with np.errstate(all="ignore"):
            self._read(mail, now, letters)
            worked = self._run_method(now, letters)
            worked |= self._run_passes(now, letters)
        outbox = mesh.send(letters, now, timing)
        state.wake_at = min(mesh.wake_at(timing), self._next_work())
        return outbox, worked

    def leave(self, now: float) -> None:
        """From here on the agent only says goodbye."""
        self.state.leaving_until, self.state.wake_at, self._turn = now + self.shard.timing.suspect, now, None
        for link in self.state.mesh.links.values():
            link.left = False

    def _begin_epoch(self, mail: Mail, source: int, now: float, letters: list[Letter]) -> None:
        state, known = self.state, self.state.knowledge
        self.node.notes.extend(mail.events)
        if known.agreement is not None and known.method is None:
            known.memory = self.node.iterate()
        known.limit, known.finished, known.work, known.layout, known.fold = 0, False, None, None, None
        known.phase = "solving"
        state.early_call = state.current = state.conductor = self._turn = None
        state.tree = Tree.flood(state.mesh, source, state.tree.left, letters)
        state.mesh.watch(state.mesh.usable, now)

    def _read(self, mail: Mail, now: float, letters: list[Letter]) -> None:
        state, mesh, tree = self.state, self.state.mesh, self.state.tree
        was_planted = tree.planted
        for sender, item in mail.items:
            if "call" in item:
                state.early_call = [(name, arguments) for name, arguments in item["call"]]
                state.knowledge.phase = item["phase"]
            elif "reply" in item and state.current is not None:
                state.current.replies[sender] = item["reply"]
            elif "letter" in item:
                self._deliver(sender, item["letter"])
            else:
                tree.take(sender, item, mesh, letters)
        for sender, content in mail.datagrams:
            self._deliver(sender, content)
        tree.advance(mesh, self.shard.agents, letters)
        if tree.planted and not was_planted:
            self._see_tree()
            if self.shard.options.method == "tree":
                mesh.watch(tree.children + ([] if tree.parent is None else [tree.parent]), now)
            if tree.census is not None:
                self.node.notes.append({"event": "tree", "members": tree.census.members})
                state.conductor = Conductor.appoint(self.node, tree.census, now)
        if tree.planted and state.early_call is not None:
            self._forward(state.early_call, letters)
            state.early_call = None

    def _deliver(self, sender: int, content: Body) -> None:
        method = self.state.knowledge.method
        refusal = method.receive(self.node, sender, content) if method else "stale"
        if refusal:
            self.state.mesh.count(refusal)

    def _run_method(self, now: float, letters: list[Letter]) -> bool:
        method, links, timing = self.state.knowledge.method, self.state.mesh.links, self.shard.timing
        if method is None or method.due(self.node) > now:
            return False
        patience = max((link.patience(timing) for link in links.values()), default=timing.resend)
        for to, content, reliable in method.step(self.node, now, patience):
            letters.append(Letter(to, {"letter": content} if reliable else content, reliable))
        return True

    def _forward(self, requests: list[Request], letters: list[Letter]) -> None:
        current = self.state.current = Pass(requests, self.state.tree.children)
        calls = current.forward(self.node)
        for child, call in zip(current.awaited, calls, strict=True):
            letters.append(Letter(child, {"call": call, "phase": self.state.knowledge.phase}))

    def _run_passes(self, now: float, letters: list[Letter]) -> bool:
        state = self.state
        if state.conductor is not None and self._turn is None and state.conductor.due(self.node) <= now:
            self._turn = state.conductor.turn(self.node)
            self._resume(None, letters)
        if state.current is None or not state.current.complete(self.node):
            return False
        replies, state.current = state.current.answer(self.node), None
        if state.tree.parent is None:
            self._resume(replies, letters)
        else:
            letters.append(Letter(state.tree.parent, {"reply": replies}))
        return True

    def _resume(self, replies: list[Body] | None, letters: list[Letter]) -> None:
        assert self._turn is not None
        try:
            requests = next(self._turn) if replies is None else self._turn.send(replies)
        except StopIteration:
            self._turn = None
        else:
            self._forward(requests, letters)

    def _next_work(self) -> float:
        state, method = self.state, self.state.knowledge.method
        if state.current is not None and state.current.complete(self.node):
            return 0.0
        due = method.due(self.node) if method else inf
        return min(due, state.conductor.due(self.node)) if state.conductor and self._turn is None else due

    def awaited(self) -> list[int]:
        """The neighbours that this agent is waiting for."""
        state = self.state
        if state.current is not None:
            return [child for child in state.current.awaited if child not in state.current.replies]
        return [*state.tree.awaited, *(m for m, link in state.mesh.links.items() if link.down and not link.left)]

    @property
    def between_turns(self) -> bool:
        """Only then is all of the agent's state in `save_state`."""
        return self._turn is None

    def save_state(self) -> Body:
        assert self.between_turns
        return {"state": save(self.state)}

    def load_state(self, saved_state: Body) -> None:
        self._bind(self.shard, load(saved_state["state"]))

    def memory(self) -> Body:
        """The little that a warm start needs. Unlike the exact state, its layout is fixed across releases."""
        known, iterate = self.state.knowledge, self.node.iterate()
        return {
            "rounds": known.rounds,
            "random_starts": known.random_starts,
            "agreement": asdict(known.agreement) if known.agreement else None,
            "iterate": asdict(iterate) if iterate else None,
        }

    def recall(self, memory: Body) -> None:
        known = self.state.knowledge
        known.random_starts = memory.get("random_starts", 0)
        if memory["agreement"] is not None:
            known.rounds, known.agreement = memory["rounds"], Agreement(**memory["agreement"])
            known.memory = Iterate(**memory["iterate"]) if memory["iterate"] else None
