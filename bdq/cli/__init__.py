"""The command line."""

from bdq.cli.commands import main

__all__ = ["main"]
