"""Run the examples of a page. As a program, put their output and pictures into the pages.

A ``text`` block after an example holds what its last command printed. A Python block that begins
with a comment such as ``# rig.py`` is a file, and so is a C block.
A picture that a page shows is one that it made.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

from aemf.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(?P<language>\w*)\n(?P<code>.*?)^```", re.M | re.S)
PICTURE = re.compile(r"!\[.*?\]\((.*?)\)")
#: .ci/run runs the README's installations, and the benchmarks take an hour.
RUN_ELSEWHERE = ("python3 -m venv ", "pip install ", "python -m benchmarks")


def run_page(page):
    """Run it in the present folder. Gives its text, with what the examples printed now."""
    names, printed = {}, ""

    def visit(block):
        nonlocal printed
        language, code = block["language"], block["code"]
        if language == "text":
            return f"```text\n{printed}```"
        if language == "sh":
            for line in code.splitlines():
                printed = printed_by(run_command, line)
        elif language == "c":
            provide(Path(re.match(r"/\* (\w+\.c)", code)[1]), code)
        elif language != "python":
            raise ValueError(f"{page.name} has a block in {language!r}, which cannot be run.")
        elif file := re.match(r"# (\w+\.py)\n", code):
            provide(Path(file[1]), code)
        else:
            with mock.patch.object(sys, "path", [os.getcwd(), *sys.path]):
                printed = printed_by(exec, compile(code, str(page), "exec"), names)
        return block[0]

    return BLOCK.sub(visit, page.read_text("utf-8"))


def provide(file, code):
    """Write the file, unless an example has: then the page must show it as it is."""
    if not file.exists():
        file.write_text(code, "utf-8")
    if file.read_text("utf-8") != code:
        raise ValueError(f"The page shows another {file} than the one that its commands use.")


def printed_by(function, *arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        function(*arguments)
    return printed.getvalue()


def run_command(line):
    """As a shell would, but in this process, which saves a second each time."""
    if line.startswith(RUN_ELSEWHERE):
        return
    match shlex.split(line):
        case ["cd", folder]:
            os.chdir(folder)
            return
        case ["cat", file, "|", "aemf", *words]:
            with open(file) as piped, mock.patch.object(sys, "stdin", piped):
                status = main(words)
        case ["aemf", *words]:
            status = main(words)
        case _:
            raise ValueError(f"{line!r} cannot be run.")
    if status:
        raise RuntimeError(f"{line!r} ended with status {status}.")


if __name__ == "__main__":
    for page in PAGES:
        if "```text" in page.read_text("utf-8"):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                text = run_page(page)
                for link in PICTURE.findall(text):
                    shutil.copyfile(Path(link).name, page.parent / link)
            page.write_text(text, "utf-8")
