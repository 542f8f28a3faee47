"""Compiling, caching and running the programs behind table-level calls. The pure layers may not import this."""
