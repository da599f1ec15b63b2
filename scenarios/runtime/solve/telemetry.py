"""An agent's notes as plain records, which is how they travel to the coordinator."""

from dataclasses import asdict
from typing import Any, TypeVar

from agents import codec, notes
from agents.messages import Message
from broker.port import Body

M = TypeVar("M", bound=Message)


def packed(message: Message) -> list[object]:
    return list(codec.encode(message))


def unpacked(kind: type[M], content: list[Any]) -> M:
    """Raises `codec.MalformedError` unless every field has its declared type."""
    return codec.decode(kind, *content)


def record_of(note: notes.Note) -> Body:
    match note:
        case notes.Sample(number, squared_residual, part):
            return {"event": "sample", "round": number, "squared_residual": squared_residual, **vars(part)}
        case notes.Finished(number, part, verdict, lambdas, members, left, answer, copy, misfit):
            record: Body = {"event": "result", "round": number, "iterate": part and dict(vars(part))}
            if copy is not None:
                record["copy"] = dict(vars(copy))
            if misfit is not None:
                record["misfit"] = misfit
            if answer is not None:
                record["answer"] = packed(answer)
            if verdict is not None:
                record["verdict"] = {**(asdict(lambdas) if lambdas else {}), **asdict(verdict), "left": list(left)}
                record["members"] = list(members)
            return record
        case notes.Announcement(activity, lambdas, members, rank, lower_bound):
            details = {key: value for key, value in (("rank", rank), ("lower_bound", lower_bound)) if value is not None}
            agreed = {**asdict(lambdas), "members": list(members)} if lambdas else {}
            return {"event": "phase", "phase": activity, **agreed, **details}
        case notes.RowsPrepared():
            return {"event": "rows_prepared", "content": packed(note)}
        case notes.TablePrepared():
            return {"event": "table_prepared", "content": packed(note)}
        case notes.TreeBuilt(members):
            return {"event": "tree", "members": list(members)}
        case notes.Waiting(awaited):
            return {"event": "waiting", "awaited": list(awaited)}
        case notes.LinkChanged(change, neighbour):
            return {"event": change, "neighbour": neighbour}
    raise TypeError(f"{note} is for the host alone")
