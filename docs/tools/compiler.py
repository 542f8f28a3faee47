"""Settings of XLA for the tests and the manual, whose data are so small that compiling takes much of their time."""

import os
from importlib.metadata import version

_FLAGS = (
    "--xla_backend_optimization_level=1",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_cpu_parallel_codegen_split_count=1",  # every core is busy already
)


def compile_sooner() -> None:
    """Optimise less, which saves a third of the compiling. This must be called before JAX computes anything.

    Other settings round differently, so child processes inherit these. XLA aborts on a flag that it does not know, so
    later versions keep their usual settings, and so does a user who has set flags, even empty ones.
    """
    if version("jaxlib").startswith("0.10."):
        os.environ.setdefault("XLA_FLAGS", " ".join(_FLAGS))
