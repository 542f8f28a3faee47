"""What turns the pages, the notebooks and the docstrings into the manual's site."""
