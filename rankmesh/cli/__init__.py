"""The command line."""

from rankmesh.cli.app import main

__all__ = ["main"]
