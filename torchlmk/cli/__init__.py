"""The `torchlmk` command. Subcommands import torch only once they run, so that help is immediate."""

import argparse
import sys
from collections.abc import Sequence
from typing import NoReturn

from torchlmk import __version__
from torchlmk.cli import ct, doping, eit

COMMANDS = {"doping": doping, "eit": eit, "ct": ct}


class _OneLineParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see '{self.prog} --help')\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    parser = _OneLineParser(prog="torchlmk", description="Inverse problems by loping Levenberg-Marquardt-Kaczmarz.")
    parser.add_argument("--version", action="version", version=f"torchlmk {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True)
    for name, command in COMMANDS.items():
        command.add_arguments(subparsers.add_parser(name, help=command.__doc__, description=command.__doc__))
    arguments = parser.parse_args(argv)
    try:
        COMMANDS[arguments.command].run(arguments)
    except (ValueError, OSError, FloatingPointError, ImportError, MemoryError) as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        print(f"torchlmk {arguments.command}: error: {cause}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print(f"torchlmk {arguments.command}: interrupted", file=sys.stderr)
        return 130
    return 0
