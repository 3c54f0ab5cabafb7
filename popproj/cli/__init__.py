"""The command line."""

from popproj.cli.commands import main

__all__ = ["main"]
