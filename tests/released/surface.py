"""Describe the public surface of the installed aemf as plain data."""

import contextlib
import dataclasses
import inspect
import io
import re

import aemf
from aemf.cli import main


def public_objects():
    names = {name: getattr(aemf, name) for name in aemf.__all__ if name != "examples"}
    examples = {f"examples.{name}": getattr(aemf.examples, name) for name in aemf.examples.__all__}
    return names | examples


def arguments(function):
    """Each argument in order: ``name``, or ``*name`` if keyword-only, then ``=default``.

    A private one counts only if a caller would have to give it.
    """
    described = []
    for parameter in inspect.signature(function).parameters.values():
        is_optional = parameter.default is not parameter.empty
        if parameter.name == "self" or (parameter.name.startswith("_") and is_optional):
            continue
        star = "*" if parameter.kind is parameter.KEYWORD_ONLY else ""
        default = f"={parameter.default!r}" if is_optional else ""
        described.append(star + parameter.name + default)
    return described


def has_fields(value):
    return dataclasses.is_dataclass(value) or issubclass(value, tuple)


def needs_private_arguments(described):
    """A result that does is only handed to users, and so its constructor is no promise."""
    return any(argument.lstrip("*").startswith("_") for argument in described)


def calls():
    """The arguments of every public function, constructor and method."""
    found = {}
    for name, value in public_objects().items():
        if (
            inspect.isfunction(value)
            or "\nParameters\n" in inspect.getdoc(value)
            or has_fields(value)
        ):
            found[name] = arguments(value)
        if inspect.isclass(value) and not issubclass(value, Exception):
            for key, member in inspect.getmembers(value, inspect.isroutine):
                is_property = inspect.ismethoddescriptor(member)
                if not key.startswith("_") and not is_property:
                    found[f"{name}.{key}"] = arguments(member)
    return found


OPERATORS = {
    *("__add__", "__sub__", "__neg__", "__mul__", "__rmul__", "__matmul__", "__rmatmul__"),
    *("__bool__", "__call__", "__getitem__", "__len__", "_repr_html_"),
}


def attributes(instance):
    """Public attributes, operators, and the public classes that it is an instance of."""
    inherited = set(dir(ValueError())) if isinstance(instance, Exception) else set()
    names = [key for key in dir(instance) if not key.startswith("_") or key in OPERATORS]
    bases = [
        f"is a {kind.__name__}"
        for kind in type(instance).__mro__[1:-1]
        if kind.__module__ == "builtins" or kind.__name__ in aemf.__all__
    ]
    if dataclasses.is_dataclass(instance):
        bases.append("is a dataclass")
    return sorted(set(names) - inherited) + bases


def flags(*command):
    """The flags in a command's help, and each of their choices as ``--flag choice``."""
    printed = io.StringIO()
    with contextlib.redirect_stdout(printed), contextlib.suppress(SystemExit):
        main([*command, "--help"])
    found = set(re.findall(r"--[a-z-]*[a-z]", printed.getvalue().split("\noptions:")[1]))
    for flag, choices in re.findall(r"(--[a-z-]+) \{(.*?)\}", printed.getvalue()):
        found |= {f"{flag} {choice}" for choice in choices.split(",")}
    return sorted(found)
