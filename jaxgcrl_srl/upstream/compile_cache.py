"""JAX's compilation cache, so that a resumed run or the next seed starts without compiling again.

This changes JAX for the whole process, so only the command calls it, never the library.
"""

import hashlib
import importlib.util
import os
import platform
from pathlib import Path

import jax


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxgcrl-srl"


def use_compile_cache() -> None:
    """Where JAX_COMPILATION_CACHE_DIR says, or else in the user's cache. JAX_ENABLE_COMPILATION_CACHE=0 stops it.

    It must come before the first array: JAX 0.4.25 decides at its first compilation whether it has a cache.
    """
    folder = Path(os.environ.get("JAX_COMPILATION_CACHE_DIR") or cache_folder()) / _processor()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)
    if jax.__version__ == "0.4.25" and not importlib.util.find_spec("libtpu"):
        _cache_on_cpu()


def _processor() -> str:
    """Nodes of a cluster share a home folder, and code compiled for one processor can crash another."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else [platform.node()]
    features = next((line for line in lines if line.startswith(("flags", "Features"))), lines[0])
    return f"{platform.machine()}-{hashlib.sha256(features.encode()).hexdigest()[:12]}"


def _cache_on_cpu() -> None:
    """This JAX can cache CPU programs, but does not since its keys omit the processor. Our folder names it.

    Its list of platforms is a constant inside a private function, which is left alone unless it is as we know it.
    """
    from jax._src.compiler import compile_or_get_cached as function

    constants = function.__code__.co_consts
    if "supported_platforms" in function.__code__.co_varnames and constants.count("tpu") == 1:
        swapped = tuple("cpu" if constant == "tpu" else constant for constant in constants)
        function.__code__ = function.__code__.replace(co_consts=swapped)
