"""What counts as a clear error."""

import warnings
from contextlib import contextmanager

import jaxgeo as jg
from jaxgeo.core.problems import is_refusal


@contextmanager
def result_or_clear_error():
    """Let pass only a ValueError that jaxgeo's own code words and raises, and only jaxgeo's own warnings."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("ignore", jg.JaxgeoWarning)
            yield
    except ValueError as error:
        if not is_refusal(error):
            raise
