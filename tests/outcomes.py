"""What counts as a clear error."""

import dis
import warnings
from contextlib import contextmanager

import jaxgeo as jg


@contextmanager
def result_or_clear_error():
    """Let pass only a ValueError that jaxgeo's own code words and raises, and only jaxgeo's own warnings."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("ignore", jg.JaxgeoWarning)
            yield
    except ValueError as error:
        trace = error.__traceback__
        while trace.tb_next:
            trace = trace.tb_next
        ours = trace.tb_frame.f_globals["__name__"].startswith("jaxgeo.")
        if not (ours and dis.opname[trace.tb_frame.f_code.co_code[trace.tb_lasti]] == "RAISE_VARARGS"):
            raise
