"""What this machine has, in cores, GPUs and memory, and how JAX is started on it."""

import contextlib
import logging
import os
import resource
import shutil
import subprocess
from pathlib import Path
from typing import Any

import jax
import psutil

from ..errors import UserError

_BLACKWELL = 10

log = logging.getLogger(__name__)

MEMORY_FRACTIONS = ("XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION")
"""The two names of the variable that limits how much of a GPU JAX takes. It refuses to have both."""


def usable_cores() -> list[int]:
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else list(range(os.cpu_count() or 1))


def describe_cores() -> str:
    count = len(usable_cores())
    return "1 core" if count == 1 else f"{count} cores"


def gpu_names() -> list[str]:
    """This host's visible GPUs, found without starting JAX on them, which would take their memory."""
    if "CUDA_VISIBLE_DEVICES" in os.environ:
        return [name for name in os.environ["CUDA_VISIBLE_DEVICES"].split(",") if name not in ("", "-1")]
    if not shutil.which("nvidia-smi"):
        return []
    command = ["nvidia-smi", "--query-gpu=index", "--format=csv,noheader"]
    listed = subprocess.run(command, capture_output=True, text=True)
    return listed.stdout.split() if listed.returncode == 0 else []


def share_gpu_memory() -> None:
    """JAX would take 75% of a GPU at once, and never more. This way runs can share one, and a large run can fill it."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if not os.environ.keys() & MEMORY_FRACTIONS:
        os.environ[MEMORY_FRACTIONS[0]] = "0.9"


def check_can_compile(device: Any) -> None:
    """The XLA of JAX 0.4.25 is older than Blackwell, and cannot compile for it."""
    capability = float(getattr(device, "compute_capability", 0)) if "cuda" in repr(device).lower() else 0
    if capability >= _BLACKWELL and jax.__version__.startswith("0.4."):
        raise UserError(
            f"JAX {jax.__version__} cannot compile for the {device.device_kind}. Under Python 3.13 this brings a JAX "
            "that can: pip install '.[cuda]' && pip install --no-deps jaxgcrl==0.2.8. See docs/install.md."
        )


def start_platform(wanted: str | None) -> str:
    """Starts JAX, and returns cpu, gpu or tpu. With a CUDA build of JAX and no GPU, that is the CPU."""
    failure = ""
    try:
        jax.devices()
    except (RuntimeError, AssertionError) as error:
        failure = str(error).partition("\n")[0] or "JAX found no such device"
        if wanted in (None, "cpu"):
            log.warning(f"JAX could not start an accelerator, so this runs on the CPU. {failure}")
            jax.config.update("jax_platforms", "cpu")
    found = "none" if failure and wanted not in (None, "cpu") else jax.default_backend()
    if wanted in (None, found):
        check_can_compile(jax.local_devices()[0])
        return found
    settings = [
        f"{name}={os.environ[name]}" for name in ("JAX_PLATFORMS", "CUDA_VISIBLE_DEVICES") if name in os.environ
    ]
    hint = f"The environment has {' and '.join(settings)}." if settings else "See docs/install.md."
    raise UserError(f"--platform {wanted} was asked for, but JAX has {failure or f'the {found}'}. {hint}")


def host_memory(root: Path = Path("/")) -> int:
    """The machine's, or less if `ulimit`, a container or a scheduler limits this process or its control group."""
    limits = [psutil.virtual_memory().total, *filter(lambda cap: cap > 0, resource.getrlimit(resource.RLIMIT_AS))]
    listing = root / "proc/self/cgroup"
    for line in listing.read_text().splitlines() if listing.exists() else ():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        top, name = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
            with contextlib.suppress(OSError, ValueError):
                limits.append(int((root / "sys/fs/cgroup" / top / folder / name).read_text()))
    return min(limits)


def offer_cpu_devices(count: int) -> None:
    """Lets a machine without GPUs stand in for `count` devices. It has an effect only before JAX's first array."""
    flags, name = os.environ.get("XLA_FLAGS", ""), "--xla_force_host_platform_device_count"
    if 1 < count <= len(usable_cores()) and name not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} {name}={count}".strip()
        if count == len(usable_cores()):
            # No core is left for the threads among which XLA would share out each device's matrix products.
            os.environ.setdefault("PJRT_NPROC", "1")
