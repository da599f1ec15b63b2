"""An algorithm's own settings, which a scenario gives as `solver.params.NAME`."""

import json
import operator
from collections.abc import Sequence
from math import isfinite
from typing import Any, Generic, Self, TypeVar, overload

T = TypeVar("T", bool, int, float, str)

_TYPE_WORDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
_COMPARISONS = {"above": operator.gt, "at least": operator.ge, "below": operator.lt, "at most": operator.le}


class Parameter(Generic[T]):
    """Declared in the class, as `p = Parameter(0.2, above=0, at_most=1)`, and read as `self.p`.

    It has the type of its default.
    """

    def __init__(
        self,
        default: T,
        *,
        above: float | None = None,
        at_least: float | None = None,
        below: float | None = None,
        at_most: float | None = None,
        choices: Sequence[T] = (),
    ) -> None:
        if type(default) not in _TYPE_WORDS:
            raise TypeError(f"a Parameter's default must be a bool, int, float or str, not {default!r}")
        bounds = zip(_COMPARISONS, (above, at_least, below, at_most), strict=True)
        self.default: T = default
        self._choices: tuple[T, ...] = tuple(choices)
        self._bounds = {word: bound for word, bound in bounds if bound is not None}
        if not self.accepts(default):
            raise ValueError(f"a Parameter's default is {default!r}, but must be {self.takes}")

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    @overload
    def __get__(self, algorithm: None, owner: type) -> Self: ...

    @overload
    def __get__(self, algorithm: object, owner: type) -> T: ...

    def __get__(self, algorithm: Any, owner: type) -> Any:
        return self if algorithm is None else algorithm.local.options.params[self._name]

    def __set__(self, algorithm: object, value: object) -> None:
        """Or the run would be stored and plotted under a value that it did not use."""
        raise AttributeError(
            f"{type(algorithm).__name__}.{self._name} is a Parameter, so it cannot also hold the algorithm's state. "
            "Give one of the two another name"
        )

    def accepts(self, value: Any) -> bool:
        kinds = (int, float) if type(self.default) is float else (type(self.default),)
        if type(value) not in kinds or (type(value) is float and not isfinite(value)):
            return False
        within = all(_COMPARISONS[word](value, bound) for word, bound in self._bounds.items())
        return within and (not self._choices or value in self._choices)

    @property
    def takes(self) -> str:
        if self._choices:
            return f"one of {', '.join(map(json.dumps, self._choices))}"
        bounds = ", ".join(f"{word} {bound:g}" for word, bound in self._bounds.items())
        return _TYPE_WORDS[type(self.default)] + f" ({bounds})" * bool(bounds)


def parameters_of(method: type) -> dict[str, Parameter[Any]]:
    """With those that it inherits."""
    attributes = {name: value for base in reversed(method.__mro__) for name, value in vars(base).items()}
    return {name: value for name, value in attributes.items() if isinstance(value, Parameter)}
