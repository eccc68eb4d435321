"""Record what a release promises: ``python -m tests.released.record VERSION``, run on it."""

import contextlib
import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from tests.released import programs_0_1, programs_0_2, surface

COMMANDS = ("", "demo", "show", "calibrate", "estimate", "track", "design")
PROGRAMS = {x.__name__: x for x in (*programs_0_1.PROGRAMS, *programs_0_2.PROGRAMS)}


def plain(results):
    """Results as JSON holds them."""
    return json.loads(json.dumps(results, default=lambda value: np.asarray(value).tolist()))


def instances():
    return programs_0_1.instances() | programs_0_2.instances()


def promises():
    results = {}
    for name, program in PROGRAMS.items():
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            results[name] = plain(program())
    return {
        "names": {"all": list(surface.public_objects())},
        "calls": {
            name: arguments
            for name, arguments in surface.calls().items()
            if not surface.needs_private_arguments(arguments)
        },
        "attributes": {name: surface.attributes(value) for name, value in instances().items()},
        "flags": {command: surface.flags(*command.split()) for command in COMMANDS},
        "results": results,
    }


def one_entry_a_line(sections):
    blocks = []
    for title, entries in sections.items():
        lines = [f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
        blocks.append(f' "{title}": {{\n' + ",\n".join(lines) + "\n }")
    return "{\n" + ",\n".join(blocks) + "\n}\n"


if __name__ == "__main__":
    text = one_entry_a_line(promises())
    with Path(__file__).with_name(f"{sys.argv[1]}.json").open("x") as file:  # never overwrite
        file.write(text)
