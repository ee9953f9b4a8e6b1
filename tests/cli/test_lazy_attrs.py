"""A lazily built class cannot be told from one that attrs builds at once, whatever comes first."""

import copy
import importlib
import inspect
import pickle
import pkgutil
import sys
import threading
import weakref

import attrs
import msgspec
import pytest

import keystead
from keystead._model import lazy_attrs

PICKLED = b"\x80\x02c" + __name__.encode() + b"\nPoint\n)\x81}(Vx\nK\x01Vsecret\nNub."


def point_class(decorator, **options):
    @decorator(**options)
    class Point:
        x: int
        secret: bytes | None = attrs.field(default=None, repr=False)

        def __attrs_post_init__(self):
            if self.x < 0:
                raise ValueError("x is negative")

    Point.__qualname__ = "Point"
    return Point


def plain_subclass(cls):
    class Child(cls):
        def __init__(self):
            super().__init__(x=7)

        def __repr__(self):
            return super().__repr__().upper()

    return Child()


def attrs_subclass(cls):
    @attrs.define(kw_only=True)
    class Child(cls):
        y: int = 2

    child = Child(x=1)
    child.y = 3  # refused if the base is frozen
    return child


USES = {
    "repr": lambda cls: cls(x=1, secret=b"s"),
    "position": lambda cls: cls(1),
    "missing field": lambda cls: cls(),
    "own check": lambda cls: cls(x=-1),
    "equal": lambda cls: (cls(x=1) == cls(x=1), cls(x=1) == cls(x=1, secret=b"s")),
    "unequal": lambda cls: (cls(x=1) != cls(x=1), cls(x=1) != cls(x=2)),
    "hash": lambda cls: len({cls(x=1), cls(x=1)}),
    "order": lambda cls: (cls(x=1) < cls(x=2), cls(x=1) >= cls(x=2)),
    "set": lambda cls: setattr(cls(x=1), "x", 2),
    "set another": lambda cls: setattr(cls(x=1), "z", 2),
    "delete": lambda cls: delattr(cls(x=1), "x"),
    "weak reference": lambda cls: type(weakref.ref(cls(x=1))),
    "fields": lambda cls: (attrs.has(cls), attrs.fields(cls), cls.__slots__),
    "match": lambda cls: cls.__match_args__,
    "signature": inspect.signature,
    "evolve": lambda cls: attrs.evolve(cls(x=1), x=2),
    "copy": lambda cls: copy.deepcopy(cls(x=1)),
    "unpickle": lambda cls: pickle.loads(PICKLED),
    "decode": lambda cls: msgspec.json.decode(b'{"x": 1}', type=cls),
    "encode": lambda cls: msgspec.json.encode(cls(x=1)),
    "plain subclass": plain_subclass,
    "attrs subclass": attrs_subclass,
}
KINDS = [
    ("frozen", {}),
    ("frozen", {"kw_only": True, "order": True, "weakref_slot": False}),
    ("define", {}),
    ("define", {"eq": False, "getstate_setstate": False}),
]


@pytest.mark.parametrize(("name", "options"), KINDS)
@pytest.mark.parametrize("first", USES)
def test_it_behaves_as_attrs_does(name, options, first, monkeypatch):
    def outcomes(module):
        cls = point_class(getattr(module, name), **options)
        monkeypatch.setitem(globals(), "Point", cls)
        for use in (first, *USES):
            try:
                yield use, repr(USES[use](cls))
            except Exception as error:
                yield use, type(error)

    assert list(outcomes(lazy_attrs)) == list(outcomes(attrs))


def test_nothing_is_generated_until_it_is_used():
    cls = point_class(lazy_attrs.frozen)
    assert not inspect.isfunction(vars(cls)["__init__"])
    cls(1)
    assert inspect.isfunction(vars(cls)["__init__"])
    assert cls in lazy_attrs.unbuilt()
    lazy_attrs.build_all()
    assert lazy_attrs.unbuilt() == []


def test_threads_may_race_for_the_first_use():
    classes = [point_class(lazy_attrs.frozen, order=True) for _ in range(200)]
    gate, results = threading.Barrier(4, timeout=60), []

    def use():
        for cls in classes:
            gate.wait()
            try:
                results.append((cls(1) < cls(2), len({cls(1), cls(1)}), repr(cls(1))))
            except Exception as error:
                results.append(error)

    threads, interval = [threading.Thread(target=use) for _ in range(4)], sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    finally:
        sys.setswitchinterval(interval)
    assert results == [(True, 1, "Point(x=1)")] * 800


def test_every_lazy_class_of_the_core_keeps_the_rules():
    for module in pkgutil.walk_packages(keystead.__path__, "keystead."):
        importlib.import_module(module.name)
    ours = [cls for cls in lazy_attrs._twin_makers if cls.__module__.startswith("keystead.")]
    assert keystead.KeyInfo in ours
    for cls in ours:
        own_fields = {field.name for field in attrs.fields(cls) if not field.inherited}
        assert {*cls.__slots__} - {"__weakref__"} == own_fields, cls
        for member in vars(cls).values():
            if inspect.isfunction(method := getattr(member, "fget", member)):
                assert "__class__" not in method.__code__.co_freevars, method
