"""How a checkpoint or a message names a class, so that another process finds the same one.

A plug-in's class goes by its module and its name. One of ours goes by its name and its fields, so that it may move to
another file, and is the same in a checkout as in an installed copy.

A factory, or a notebook's cell that runs again, defines several classes of one name. A checkpoint tells those apart by
their place in the order of definition, counted from the class that is registered as the run's method. So that class is
always the one that resumes, with the classes that were defined along with it.
"""

import inspect
from typing import Any

_ORDER: dict[type, int] = {}
_NAMES: dict[type, str] = {}
_NAMESAKES: dict[str, list[type]] = {}
_METHODS: dict[str, type] = {}


def is_built_in(cls: type) -> bool:
    return cls.__module__.startswith(f"{__package__}.")


def full_name(cls: type) -> str:
    """As it was at the class's definition, since a factory may rename what it makes."""
    if cls in _NAMES:
        return _NAMES[cls]
    if is_built_in(cls):
        return f"rankmesh.{cls.__qualname__}({','.join(inspect.get_annotations(cls))})"
    return f"{cls.__module__}.{cls.__qualname__}"


def define(cls: type) -> None:
    if cls not in _ORDER:
        _ORDER[cls], _NAMES[cls] = len(_ORDER), full_name(cls)
        _NAMESAKES.setdefault(full_name(cls), []).append(cls)


def is_defined(cls: type) -> bool:
    return cls in _ORDER


def unique_name(cls: type) -> str:
    """The same in all processes that define their classes in the same order."""
    earlier = _NAMESAKES[full_name(cls)].index(cls)
    return f"{full_name(cls)}#{earlier}" if earlier else full_name(cls)


def define_method(name: str, cls: type) -> None:
    define(cls)
    _METHODS[name] = cls


def method_of(local: Any) -> type | None:
    """The plug-in that the agent with this `Local` runs, if any."""
    return None if local is None else _METHODS.get(local.options.method)


def locate(cls: type, method: type | None) -> int:
    """Among its namesakes: -1 is the last one defined before the method, and 0 the method or the first after it."""
    namesakes = _NAMESAKES[full_name(cls)]
    return namesakes.index(cls) - _count_before(method, namesakes)


def find(name: str, place: int, method: type | None) -> Any:
    """The class that `locate` gave this place."""
    namesakes = _NAMESAKES.get(name, [])
    index = 0 if len(namesakes) == 1 else place + _count_before(method, namesakes)
    if not 0 <= index < len(namesakes):
        raise ValueError(f"the checkpoint holds a {name}. Define the classes as the run did before resuming it")
    return namesakes[index]


def _count_before(method: type | None, classes: list[type]) -> int:
    return sum(method is None or _ORDER[cls] < _ORDER[method] for cls in classes)
