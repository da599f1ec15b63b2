"""What a plug-in is written with."""

from agents.algorithms.base import SKIP, Algorithm
from agents.algorithms.parameters import Parameter
from agents.messages import Message
from agents.model.penalties import Penalty, register_penalty
from agents.model.problem import Iterate
from agents.saving import saved
from agents.schedules.method_adapter import Letter, Method
from agents.schedules.registry import register_method
from agents.types import Array

__all__ = [
    "SKIP",
    "Algorithm",
    "Array",
    "Iterate",
    "Letter",
    "Message",
    "Method",
    "Parameter",
    "Penalty",
    "register_method",
    "register_penalty",
    "saved",
]
