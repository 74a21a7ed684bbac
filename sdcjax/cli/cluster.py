"""Joins the processes of one job, as flags or the environment of Slurm or MPI describe them."""

import errno
import ipaddress
import logging
import os
import re
import socket
from typing import NamedTuple

import jax

from sdcjax.errors import InputError

logger = logging.getLogger(__name__)

# The variables for the number of processes, this one's index, and its index on its machine.
# `mpirun` inside a Slurm allocation sets both kinds, and means its own.
_LAUNCHERS = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK"),
    ("PMI_SIZE", "PMI_RANK", "MPI_LOCALRANKID"),
    ("SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID"),
)


class Cluster(NamedTuple):
    coordinator: str
    num_processes: int
    process_id: int
    local_id: int | None = None


def find_cluster(
    coordinator: str | None,
    num_processes: int | None,
    process_id: int | None,
) -> Cluster | None:
    """The arguments, with the environment's word for those that are None. None means alone."""
    asked = coordinator is not None or process_id is not None
    if num_processes == 1 and not asked:
        return None
    size, rank, local_id = _ranks()
    if not (asked or num_processes or (size or 1) > 1):
        return None
    num_processes, process_id = num_processes or size, rank if process_id is None else process_id
    coordinator = coordinator or _coordinator()
    if num_processes is None or process_id is None:
        raise InputError(
            "--coordinator, --num_processes and --process_id go together, unless srun or mpirun "
            "starts the command"
        )
    if coordinator is None:
        raise InputError(
            f"this is one of {num_processes} processes, but nothing says where process 0 is: give "
            "--coordinator=HOST:PORT, or --num_processes=1 to train alone"
        )
    if process_id >= num_processes:
        raise InputError(f"--process_id must be below --num_processes={num_processes}")
    if not (match := re.fullmatch(r".+:([0-9]{1,5})", coordinator)) or int(match[1]) >= 2**16:
        raise InputError(f"--coordinator={coordinator} must be HOST:PORT")
    return Cluster(coordinator, num_processes, process_id, local_id)


def join(cluster: Cluster, one_device: bool) -> None:
    """Waits for all processes. With `one_device`, those of a machine take a GPU each."""
    coordinator, size, rank, local_id = cluster
    logger.info("Process %d of %d, meeting the others at %s", rank, size, coordinator)
    listen = os.environ.get("JAX_COORDINATOR_BIND_ADDRESS")
    own = one_device and local_id is not None and "JAX_LOCAL_DEVICE_IDS" not in os.environ
    jax.distributed.initialize(
        coordinator,
        size,
        rank,
        local_device_ids=local_id if own else None,
        cluster_detection_method="deactivate",
        coordinator_bind_address=listen or (coordinator if rank else bind_address(coordinator)),
    )


def bind_address(coordinator: str) -> str:
    """Where process 0 listens: at the coordinator's address if it can, or else everywhere.

    Behind NAT or in a container, the address that the others use is none of its interfaces.
    """
    host, _, port = coordinator.rpartition(":")
    host, everywhere = host.strip("[]"), f"[::]:{port}"
    try:
        family, kind, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        with socket.socket(family, kind) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind(address)
    except (OSError, UnicodeError) as error:
        if getattr(error, "errno", None) in (errno.EADDRINUSE, errno.EACCES):
            raise InputError(f"{coordinator}: {error}; give --coordinator another port") from None
        return everywhere
    # Many systems map their own name to 127.0.1.1, where other machines would not find them.
    alias = host not in ("localhost", address[0]) and ipaddress.ip_address(address[0]).is_loopback
    return everywhere if alias else coordinator


def _ranks() -> tuple[int | None, ...]:
    for names in _LAUNCHERS:
        values = [os.environ.get(name, "") for name in names]
        # A batch script has Slurm's numbers too, but only `srun` starts that many processes.
        started = names[0] != "SLURM_NTASKS" or "SLURM_STEP_NODELIST" in os.environ
        if started and values[0].isdecimal() and values[1].isdecimal():
            return tuple(int(value) if value.isdecimal() else None for value in values)
    return None, None, None


def _coordinator() -> str | None:
    """The address that `jax.distributed` would choose.

    `initialize` does not tell it before it listens, and would listen on every interface.
    """
    from jax._src.clusters import OmpiCluster, SlurmCluster

    if given := os.environ.get("JAX_COORDINATOR_ADDRESS"):
        return given
    for launcher in OmpiCluster, SlurmCluster:
        if launcher.is_env_present():
            return launcher.get_coordinator_address(None, os.environ.get("JAX_COORDINATOR_PORT"))
    return None
