"""Runs `python -m kronmap.cli`."""

from kronmap.cli import main

main()
