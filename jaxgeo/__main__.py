"""The entry point of `python -m jaxgeo`, which runs the command line."""

from jaxgeo.cli import main

main()
