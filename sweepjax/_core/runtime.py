"""Every process-wide JAX setting that sweepjax makes."""

import contextlib
import functools
import ipaddress
import os
import sys
import warnings
from collections.abc import Iterator, Mapping

import jax

_EXTRA_OPTIONS = "--xla_backend_extra_options="
_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
# XLA compiles a loop that touches fewer bytes than this into one CPU kernel. Otherwise it
# dispatches every operation of every time step, which is tens of times slower.
_LOOP_SETTING = f"{_LOOP_OPTION}=100000000"
_flags_were_set = False
# Where Open MPI, and MPICH or Intel MPI, give the number of processes and the rank.
_MPI = ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"), ("PMI_SIZE", "PMI_RANK")


def with_fast_loops(flags: str) -> str:
    """Add the loop option to a value of XLA_FLAGS, keeping everything already there."""
    if _LOOP_OPTION in flags:
        return flags
    head, found, tail = flags.rpartition(_EXTRA_OPTIONS)
    if not found:
        return f"{flags} {_EXTRA_OPTIONS}{_LOOP_SETTING}".strip()
    quote = tail[0] if tail[:1] in ("'", '"') else ""
    separator = "," if tail[len(quote) :][:1].strip(" '\"") else ""
    return f"{head}{found}{quote}{_LOOP_SETTING}{separator}{tail[len(quote) :]}"


def _has_started() -> bool:
    """Whether JAX has made its devices. It has no public way to ask; in doubt, it has not."""
    ask = getattr(sys.modules.get("jax._src.xla_bridge"), "backends_are_initialized", None)
    return bool(ask and ask())


def _set_if_known(option: str, value: bool) -> None:
    with contextlib.suppress(AttributeError):
        jax.config.update(option, value)


def configure() -> None:
    """Switch on float64 and fast CPU loops; warn if JAX started too early for either."""
    global _flags_were_set
    flags = os.environ.get("XLA_FLAGS", "")
    losses = []
    if not _has_started():
        # Handing each call to another thread takes longer than a whole small simulation.
        if "JAX_CPU_ENABLE_ASYNC_DISPATCH" not in os.environ:
            _set_if_known("jax_cpu_enable_async_dispatch", False)
        # XLA reads a value that is not a flag as the path of a file, which cannot be added to.
        if flags.strip()[:1] in ("", "-"):
            os.environ["XLA_FLAGS"], _flags_were_set = with_fast_loops(flags), True
    else:
        if not jax.config.read("jax_enable_x64"):
            losses.append("arrays made before now are float32")
        old = jax.__version_info__ < (0, 12)
        if old and _LOOP_OPTION not in flags and jax.default_backend() == "cpu":
            losses.append("time stepping on the CPU will be many times slower")
    jax.config.update("jax_enable_x64", True)
    if losses:
        warnings.warn(
            f"JAX was started before sweepjax was imported, so {' and '.join(losses)}. "
            "Import sweepjax before the first JAX computation.",
            RuntimeWarning,
            stacklevel=3,
        )


@functools.cache
def _check_flags() -> None:
    """Before the first computation, put back what an assignment to XLA_FLAGS has dropped."""
    flags, old = os.environ.get("XLA_FLAGS", ""), jax.__version_info__ < (0, 12)
    if not (old and _flags_were_set) or _LOOP_OPTION in flags:
        return
    mendable = not _has_started() and flags.strip()[:1] in ("", "-")
    if mendable:
        os.environ["XLA_FLAGS"] = with_fast_loops(flags)
    warnings.warn(
        "XLA_FLAGS was assigned after the import, which dropped sweepjax's flag for fast loops. "
        + ("It has been put back. " if mendable else "Time stepping may be many times slower. ")
        + "Set XLA_FLAGS before the import, or append to it.",
        RuntimeWarning,
        stacklevel=6,
    )


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """The package's own code mixes types and ranks as NumPy does, whatever a user has set."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def check_settings() -> None:
    """Refuse to compute in float32, in which no tolerance here can be met."""
    _check_flags()
    if not jax.config.read("jax_enable_x64"):
        raise ValueError(
            "sweepjax needs float64, which was switched off after the import. "
            "Call jax.config.update('jax_enable_x64', True)."
        )


def use_device(device: str) -> None:
    """Make `device` ("auto", "cpu" or "gpu") the one that JAX computes on."""
    if device == "auto":
        return
    if device == "cpu" and not _has_started():
        jax.config.update("jax_platforms", "cpu")
    try:
        first = jax.local_devices(backend=device)[0]
    except RuntimeError as error:
        raise ValueError(
            f"device '{device}' was asked for, but JAX sees none. Install the extra with "
            "pip install '.[gpu]' on a machine with an NVIDIA driver, or use --device cpu."
        ) from error
    jax.config.update("jax_default_device", first)


def local_devices() -> list[jax.Device]:
    """This process's devices of the kind in use, with the default one first."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    devices = jax.local_devices(backend=getattr(chosen, "platform", chosen))
    return sorted(devices, key=lambda device: device != chosen)


def own_gpus(environment: Mapping[str, str]) -> list[int] | None:
    """Which of the visible GPUs a Slurm task takes, or None to leave that to JAX.

    JAX takes the one with the task's number on its node. That leaves GPUs idle if the task is alone
    there, and is none at all if Slurm shows each task only its own.
    """
    visible = [name for name in environment.get("CUDA_VISIBLE_DEVICES", "").split(",") if name]
    tasks, nodes = (environment.get(f"SLURM_STEP_NUM_{what}") for what in ("TASKS", "NODES"))
    if not (tasks and visible) or "JAX_LOCAL_DEVICE_IDS" in environment:
        return None
    bound = "SLURM_GPUS_PER_TASK" in environment or len(visible) == 1
    return list(range(len(visible))) if bound or tasks == nodes else None


def launched(environment: Mapping[str, str]) -> tuple[int, int | None]:
    """How many processes Slurm or MPI has started, and under MPI this one's rank."""
    for size, rank in _MPI:
        if size in environment and rank in environment:
            return int(environment[size]), int(environment[rank])
    return int(environment.get("SLURM_STEP_NUM_TASKS", 1)), None


def _is_loopback(address: str) -> bool:
    host = address.rpartition(":")[0].strip("[]")
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def join_cluster(coordinator: str | None, processes: int | None, process: int | None) -> None:
    """Join other processes through `jax.distributed`. What is None comes from Slurm or MPI."""
    coordinator = coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS")
    if process is None and (found := launched(os.environ))[1] is not None:
        processes, process = found
        if not (coordinator or {"OMPI_MCA_orte_hnp_uri", "SLURM_STEP_NODELIST"} & set(os.environ)):
            raise ValueError(
                "this MPI does not say where its first process runs. Add --coordinator HOST:PORT, "
                "with the host of rank 0 and a free port."
            )
    _set_if_known("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    # JAX would listen on every interface.
    own = coordinator if coordinator and _is_loopback(coordinator) else None
    place = coordinator, processes, process, own_gpus(os.environ)
    jax.distributed.initialize(*place, coordinator_bind_address=own)
