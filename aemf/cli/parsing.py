"""The parser that every command adds itself to."""

import argparse
from typing import NoReturn, Protocol

from aemf.base.errors import AemfError


class Parser(argparse.ArgumentParser):
    """Raises a mistake, so that it is reported in one line like any other."""

    def error(self, message: str) -> NoReturn:
        raise AemfError(f"{message}. See '{self.prog} --help'.")


class Commands(Protocol):
    """What `argparse.ArgumentParser.add_subparsers` gives."""

    def add_parser(
        self, name: str, *, help: str, description: str = ...
    ) -> argparse.ArgumentParser: ...
