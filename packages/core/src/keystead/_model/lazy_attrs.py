"""attrs classes whose methods are generated at first use.

attrs compiles code for each class, which would be a third of a command's time, and a command uses
few of the classes that it imports. So the decorators here make the class with only its slots. When
anything first asks for a generated member, attrs builds a twin, and the class takes its members.

Every annotation of such a class must be a field, and its methods cannot use `super()`.
"""

import contextlib
import functools
from collections.abc import Callable
from types import FunctionType
from typing import TYPE_CHECKING, Any

import attrs

__all__ = ["build_all", "define", "frozen", "unbuilt"]

# Making an instance, a subclass or a list of the fields begins with one of these.
_BASICS = ("__attrs_attrs__", "__match_args__", "__setattr__", "__setstate__", "__init__")
# These take as long again to generate, and most instances are never compared or shown.
_EXTRAS = ("__attrs_props__", "__eq__", "__hash__", "__repr__")
_ORDER = ("__lt__", "__le__", "__gt__", "__ge__")
_LAYOUT = ("__dict__", "__weakref__", "__slots__")

_twin_makers: dict[type, Callable[..., type]] = {}


class _Placeholder:
    """Stands for a generated member until it is asked for."""

    def __set_name__(self, cls: type, name: str) -> None:
        self._class, self._name = cls, name

    def __get__(self, instance: object, owner: type) -> Any:
        cls, name = self._class, self._name
        _build(cls, fully=name not in _BASICS)
        # Not `getattr(instance, name)`: a subclass may have come here through `super()`.
        if name not in vars(cls):
            return getattr(super(cls, owner if instance is None else instance), name)
        member = vars(cls)[name]
        return member.__get__(instance, owner) if isinstance(member, FunctionType) else member


def _build(cls: type, *, fully: bool) -> None:
    """Takes no lock, which a fork could leave held. Two threads at once set equal members."""
    make_twin = _twin_makers[cls]
    twin = make_twin() if fully else make_twin(eq=False, order=False, repr=False)
    members, own = vars(twin), vars(cls)
    for name, member in members.items():
        if name not in own and name not in _LAYOUT:
            setattr(cls, name, member)
    # Last, so that another thread makes no instance of half a class.
    for name in (*_EXTRAS, *_ORDER, *_BASICS) if fully else _BASICS:
        if isinstance(own.get(name), _Placeholder):
            if name in members:
                setattr(cls, name, members[name])
            else:
                with contextlib.suppress(AttributeError):
                    delattr(cls, name)


def unbuilt() -> list[type]:
    return [
        cls
        for cls in list(_twin_makers)
        if any(isinstance(member, _Placeholder) for member in list(vars(cls).values()))
    ]


def build_all() -> None:
    """Build every class that has been imported, so that no request of a daemon waits for one."""
    for cls in unbuilt():
        _build(cls, fully=True)


def _defer(decorator: Callable[..., type], written: type | None = None, **options: Any) -> Any:
    if written is None:
        return functools.partial(_defer, decorator, **options)
    name, bases, slots = written.__name__, written.__bases__, tuple(written.__annotations__)
    body = {k: v for k, v in vars(written).items() if k not in _LAYOUT}
    body["__qualname__"] = written.__qualname__
    generated = _BASICS + _EXTRAS + (_ORDER if options.get("order") else ())
    members: dict[str, Any] = {each: _Placeholder() for each in generated}
    members |= {k: v for k, v in body.items() if k not in slots}
    if options.get("weakref_slot", True) and not hasattr(written.__base__, "__weakref__"):
        slots += ("__weakref__",)
    cls = type(name, bases, members | {"__slots__": slots})
    # attrs writes to the class that it is given, so two threads must not give it the same one.
    _twin_makers[cls] = lambda **changes: decorator(type(name, bases, body), **options | changes)
    return cls


if TYPE_CHECKING:  # type checkers know these two by name
    from attrs import define, frozen
else:
    define = functools.partial(_defer, attrs.define)
    frozen = functools.partial(_defer, attrs.frozen)
