"""The array mathematics and the machinery that every method shares. It knows nothing of tables or particular models.

Docstrings here say that code runs "on the host" if it is ordinary Python and NumPy, and that it is "traced" if JAX is
recording it for `jit` or another transformation. A "table-level call" is one that takes a table, such as `fit`, as
opposed to a pure function of arrays.
"""
