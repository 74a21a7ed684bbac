"""No test here reaches past the loopback interface: other addresses are only text, or mocked."""

import errno
import os
import socket
from unittest import mock

import pytest

from sdcjax.cli import cluster
from sdcjax.errors import InputError

pytestmark = pytest.mark.slow

SLURM = {"SLURM_NTASKS": "4", "SLURM_PROCID": "3", "SLURM_LOCALID": "1", "SLURM_JOB_ID": "4097"}
SRUN = SLURM | {"SLURM_STEP_NODELIST": "node[007-009,012],other"}
OPEN_MPI = {"OMPI_COMM_WORLD_SIZE": "2", "OMPI_COMM_WORLD_RANK": "1"}
URI = {"OMPI_MCA_orte_hnp_uri": "8192.0;tcp://127.0.0.1,127.0.0.2:34911"}
MPICH = {"PMI_SIZE": "2", "PMI_RANK": "0", "JAX_COORDINATOR_ADDRESS": "localhost:7"}


@pytest.mark.parametrize(
    "flags, environment, expected",
    [
        ((None, None, None), {}, None),
        ((None, None, None), SLURM, None),
        ((None, 1, None), SRUN, None),
        ((None, None, None), SRUN, ("node007:61441", 4, 3, 1)),
        (("localhost:7", None, None), SRUN, ("localhost:7", 4, 3, 1)),
        ((None, None, None), SRUN | OPEN_MPI | URI, ("127.0.0.1:61442", 2, 1, None)),
        ((None, None, None), MPICH, ("localhost:7", 2, 0, None)),
    ],
)
def test_the_environment_fills_in_what_the_flags_leave_out(flags, environment, expected):
    with mock.patch.dict(os.environ, environment):
        assert cluster.find_cluster(*flags) == expected


@pytest.mark.parametrize(
    "flags, environment, message",
    [
        (("localhost:7", None, None), {}, "go together"),
        ((None, None, None), OPEN_MPI, "nothing says where process 0 is"),
        (("localhost", 2, 0), {}, "HOST:PORT"),
        (("localhost:7", 2, 2), {}, "must be below"),
    ],
)
def test_half_a_cluster_is_refused(flags, environment, message):
    with mock.patch.dict(os.environ, environment), pytest.raises(InputError, match=message):
        cluster.find_cluster(*flags)


def test_process_0_listens_only_at_an_address_of_its_own_that_is_free():
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"127.0.0.1:{server.getsockname()[1]}"
        with pytest.raises(InputError, match="another port"):
            cluster.bind_address(address)
    assert cluster.bind_address(address) == address


@pytest.mark.parametrize("refusal", [OSError(errno.EADDRNOTAVAIL, "not ours"), None])
def test_behind_nat_or_a_loopback_alias_it_listens_everywhere(refusal):
    found = socket.AF_INET, socket.SOCK_STREAM, 0, "", ("node" if refusal else "127.0.1.1", 7)
    with mock.patch("socket.getaddrinfo", return_value=[found]), mock.patch("socket.socket") as new:
        new().__enter__().bind.side_effect = refusal
        assert cluster.bind_address("node:7") == "[::]:7"
