import os

import jax
import jaxlib

jax.config.update("jax_enable_x64", True)


def pytest_configure(config):
    """The quick tests spend their time compiling, so optimise as a small `fit` does."""
    if config.option.markexpr == "slow":
        return
    flags = [os.environ.get("XLA_FLAGS", ""), "--xla_backend_optimization_level=0"]
    # XLA aborts on a flag that it does not know.
    if jaxlib.__version__.startswith("0.10."):
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join(flags).strip()
    # Threads that spin while they wait would slow the other workers.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
