"""Write api.md from the docstrings of the public names."""

import inspect
import re
from functools import cached_property
from pathlib import Path

import aemf

PAGE = Path(__file__).with_name("api.md")
PREFACE = """Built from the docstrings by `python docs/build_api.py`. The examples follow
`import aemf, control` and `import numpy as np`."""


def signature(function):
    """The parameters and their defaults, without annotations."""
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(plain))


def markdown(docstring):
    """Numpydoc's sections, as lists and blocks of code."""
    text, *sections = re.split(r"\n\n(\w+)\n-+\n", docstring)
    for title, body in zip(sections[::2], sections[1::2]):
        text += f"\n\n*{title}*\n\n"
        if title == "Examples":
            text += f"~~~pycon\n{body}\n~~~"
        elif title == "References":
            text += "\n".join("- " + source.replace("\n", " ") for source in body.split("\n\n"))
        else:
            text += "\n".join(map(list_item, re.split(r"\n(?=\S)", body)))
    return text.replace("``", "`")


def list_item(entry):
    head, *rest = entry.split("\n")
    name, _, kind = head.partition(" : ")
    described = ": " * bool(rest) + " ".join(line.strip() for line in rest)
    return f"- `{name}`" + f" ({kind})" * bool(kind) + described


def entry(name, value):
    built_by_users = "\nParameters\n" in inspect.getdoc(value) or name.endswith(("Limit", "Mean"))
    call = signature(value) if built_by_users or inspect.isfunction(value) else ""
    yield f"## {name}\n\n" + f"`{name}{call}`\n\n" * bool(call) + markdown(inspect.getdoc(value))
    if not inspect.isclass(value) or issubclass(value, Exception):
        return
    for key in dir(value):
        member = getattr(value, key)
        is_property = isinstance(member, property | cached_property)
        if not key.startswith("_") and (is_property or inspect.isroutine(member)):
            call = "" if is_property else signature(member)
            yield f"### {name}.{key}\n\n`{key}{call}`\n\n{markdown(inspect.getdoc(member))}"


def page():
    public = {name: getattr(aemf, name) for name in aemf.__all__ if name != "examples"}
    public |= {f"examples.{name}": getattr(aemf.examples, name) for name in aemf.examples.__all__}
    links = ", ".join(f"[{name}](#{name.lower().replace('.', '')})" for name in public)
    top = ["# API reference", PREFACE, links]
    return "\n\n".join(top + [text for item in public.items() for text in entry(*item)]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
