"""Whatever is public has a docstring that agrees with its signature or its fields."""

import ast
import builtins
import functools
import inspect
import itertools
import re
from pathlib import Path

import attrs
import pytest

import keystead
from keystead import spi, testing
from keystead._contracts.hooks import Hooks

REFERENCE = Path(__file__).resolve().parents[2] / "docs/reference"
SECTIONS = {"Args", "Attributes", "Raises", "Returns", "Warns", "Yields"}
# Their constructors are not public.
MADE_BY_KEYSTEAD = re.compile(r"(Async)?(Client|Key|Stream|Domain)")


def sections(docstring):
    found = re.findall(r"(?m)^(\w+):\n((?: {4}.*\n?)+)", inspect.cleandoc(docstring))
    return {title: re.findall(r"(?m)^ {4}\*{0,2}([\w.]+): \S", body) for title, body in found}


def arguments(function):
    return [name for name in inspect.signature(function).parameters if name not in ("self", "cls")]


def compare(what, documented, real):
    yield from (f"leaves out the {what} {name}" for name in real if name not in documented)
    yield from (f"has no {what} {name}" for name in documented if name not in real)


def section_faults(found):
    yield from (f"has the unknown section {title}" for title in found.keys() - SECTIONS)
    for title, base in (("Raises", BaseException), ("Warns", Warning)):
        if found.get(title) == []:
            yield f"names no class under {title}"
        for name in found.get(title, ()):
            classes = (getattr(module, name, None) for module in (keystead, spi, builtins))
            if not any(inspect.isclass(each) and issubclass(each, base) for each in classes):
                yield f"names the unknown error {name}"


def function_faults(function, docstring):
    if not docstring:
        yield "has no docstring"
        return
    found = sections(docstring)
    yield from section_faults(found)
    yield from compare("argument", found.get("Args", ()), arguments(function))
    result = inspect.signature(function).return_annotation
    has_result = result not in (None, "None", inspect.Signature.empty)
    if has_result != bool(found.keys() & {"Returns", "Yields"}):
        yield "leaves out its result" if has_result else "has no result"


def fields(cls):
    """The public attributes that the class itself declares."""
    names = dict.fromkeys(inspect.get_annotations(cls))
    names |= {name: None for name, value in vars(cls).items() if isinstance(value, int | str)}
    inherited = {name for base in cls.__mro__[1:] for name in inspect.get_annotations(base)}
    return [name for name in names if not name.startswith("_") and name not in inherited]


def arguments_of_methods_named_in(docstring):
    for cls, method in re.findall(r"`(Client|Key|Stream|Domain)\.(\w+)`", docstring):
        yield from arguments(getattr(getattr(keystead, cls), method))


def class_faults(cls):
    if not cls.__doc__:
        yield "has no docstring"
        return
    found, real = sections(cls.__doc__), fields(cls)
    documented = found.get("Attributes", [])
    yield from section_faults(found)
    if issubclass(cls, spi.Request):  # a field may be an argument of the method that it names
        documented += [n for n in arguments_of_methods_named_in(cls.__doc__) if n in real]
    base = cls.__mro__[1]  # a private one has no page, so its constructor is described here
    made_here = "__init__" in vars(cls) or (base.__name__[0] == "_" and "__init__" in vars(base))
    has_constructor = made_here and not (
        attrs.has(cls) or vars(cls).get("_is_protocol") or MADE_BY_KEYSTEAD.fullmatch(cls.__name__)
    )
    if has_constructor:
        assigned = re.findall(r"self\.([a-z]\w*)(?::.*)? = ", inspect.getsource(cls.__init__))
        real += [name for name in assigned if name not in arguments(cls.__init__)]
    yield from compare("field", documented, real)
    yield from compare(
        "argument", found.get("Args", ()), arguments(cls.__init__) if has_constructor else ()
    )


def member_faults(cls, name):
    """An override that has no docstring of its own shows the one that it overrides."""
    member = inspect.unwrap(getattr(cls, name))  # a fixture is no function itself
    docstrings = (getattr(base, name).__doc__ for base in cls.__mro__ if name in vars(base))
    if isinstance(member, property):
        return [] if member.__doc__ else ["has no docstring"]
    if not inspect.isroutine(member):
        return []
    return list(function_faults(member, next(filter(None, docstrings), None)))


def faults(value):
    if not inspect.isclass(value):
        return list(function_faults(value, value.__doc__))
    ours = [base for base in value.__mro__ if base.__module__.startswith(("keystead", __name__))]
    names = {name for base in ours for name in vars(base) if not name.startswith(("_", "test_"))}
    return [
        *class_faults(value),
        *(f"{name} {fault}" for name in sorted(names) for fault in member_faults(value, name)),
    ]


EXPORTED = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (keystead, spi, testing)
    for name in module.__all__
}
CONSTANTS = [
    name
    for name, value in EXPORTED.items()
    if not (inspect.isclass(value) or inspect.isfunction(value))
]
# Reached through `spi.hookimpl` and `spi.REQUESTS`.
REACHED = {
    Hooks,
    *(cls for request in spi.REQUESTS.values() for cls in request.__mro__ if attrs.has(cls)),
    *(request.reply_type for request in spi.REQUESTS.values() if attrs.has(request.reply_type)),
} - {value for value in EXPORTED.values() if inspect.isclass(value)}
PUBLIC = {name: value for name, value in EXPORTED.items() if name not in CONSTANTS}
PUBLIC |= {f"{cls.__module__}.{cls.__name__}": cls for cls in REACHED}


@pytest.mark.parametrize("name", sorted(PUBLIC))
def test_a_public_docstring_is_complete_and_names_only_what_exists(name):
    assert faults(PUBLIC[name]) == []


@functools.cache
def documented_constants():
    """Python keeps no docstring for a constant, so it is looked for in the source."""
    found = set()
    for file in Path(keystead.__file__).parent.rglob("*.py"):
        body = ast.parse(file.read_text()).body
        for first, second in itertools.pairwise(body):
            if isinstance(second, ast.Expr) and isinstance(second.value, ast.Constant):
                found.add(re.match(r"\w*", ast.unparse(first))[0])
    return found


@pytest.mark.parametrize("name", CONSTANTS)
def test_a_public_constant_has_a_docstring(name):
    assert name.rpartition(".")[2] in documented_constants()


@pytest.mark.parametrize("cls", ["Client", "Key", "Stream", "Domain"])
def test_an_async_method_shows_the_text_of_the_blocking_one(cls):
    blocking, awaited = getattr(keystead, cls), getattr(keystead, f"Async{cls}")
    for name in (name for name in vars(blocking) if name[0] != "_" and name != "close"):
        assert getattr(awaited, name).__doc__ == getattr(blocking, name).__doc__


def test_the_reference_shows_every_exported_name():
    pages = (REFERENCE / "api.md").read_text() + (REFERENCE / "spi.md").read_text()
    assert sorted(EXPORTED.keys() - set(re.findall(r"(?m)^::: (\S+)", pages))) == []


GOOD = """Sign.

Args:
    data: The message.

Returns:
    The signature.

Raises:
    NotFound: There is no key.
"""


@pytest.mark.parametrize(
    ("docstring", "expected"),
    [
        (GOOD, []),
        (None, ["has no docstring"]),
        (GOOD.replace("data:", "text:"), ["leaves out the argument data", "has no argument text"]),
        (GOOD.replace("Returns:\n", ""), ["leaves out its result"]),
        (GOOD.replace("NotFound", "Missing"), ["names the unknown error Missing"]),
        (GOOD.replace("Raises", "Throws"), ["has the unknown section Throws"]),
    ],
)
def test_a_wrong_docstring_of_a_function_is_noticed(docstring, expected):
    def sign(data) -> bytes: ...

    sign.__doc__ = docstring
    assert faults(sign) == expected


def test_a_wrong_docstring_of_a_class_is_noticed():
    @attrs.frozen
    class Report:
        """A report.

        Attributes:
            size: What it once had.
        """

        count: int

        def show(self) -> None: ...

    assert faults(Report) == [
        "leaves out the field count",
        "has no field size",
        "show has no docstring",
    ]
