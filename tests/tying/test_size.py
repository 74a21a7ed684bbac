import numpy as np
import pytest

from sdcjax import tying
from sdcjax.emissions.model import HMM, Mixtures, SubspaceMixtures
from sdcjax.errors import InputError


def sdchmm(gaussians, streams, prototypes):
    """Each state has one Gaussian and one masked component."""
    log_weights, codebook = np.tile([0, -np.inf], (gaussians, 1)), np.ones((prototypes, 39))
    links, stream_of = np.zeros((gaussians, 2, streams), np.uint8), np.arange(39) % streams
    return HMM(SubspaceMixtures(log_weights, codebook, codebook, links, stream_of), None)


@pytest.mark.parametrize(
    ("shape", "printed"),
    [
        ((2302, 13, 256), ("8", "3.5", "6.1")),
        ((2302, 20, 128), ("15", "3.1", "7.6")),
        ((2302, 39, 32), ("38", "1.9", "6.7")),
        ((76725, 4, 256), ("63", "15", "35")),
        ((76725, 13, 128), ("70", "5.6", "18")),
        ((76725, 20, 64), ("74", "3.8", "13")),
        ((76725, 39, 16), ("78", "2.0", "7.3")),
    ],
)
def test_sizes_are_those_of_table_1(shape, printed):
    size = tying.model_size(sdchmm(*shape))
    assert size[:3] == shape
    ours = size.parameter_reduction, size.parameter_reduction_with_links, size.memory_saving
    for value, figure in zip(ours, printed, strict=True):
        assert value == pytest.approx(float(figure), abs=0.055 if "." in figure else 0.5)


def test_a_link_beyond_256_prototypes_takes_two_bytes():
    saving = tying.model_size(sdchmm(1000, 4, 257)).memory_saving
    assert saving == pytest.approx(4 * 79_000 / (4 * (78 * 257 + 1000) + 2 * 4000))


def test_a_cdhmm_saves_nothing():
    model = HMM(Mixtures(np.zeros((5, 2)), np.zeros((5, 2, 39)), np.ones((5, 2, 39))), None)
    assert tying.model_size(model) == (10, 1, 10, 790, 1, 1, 1)


@pytest.mark.parametrize(
    ("streams", "prototypes", "message"),
    [
        (40, 64, "40 streams of 39 features"),
        (0, 64, "0 streams"),
        (20, 101, "101 prototypes from 100 Gaussians"),
        (20, 0, "from 1 up"),
        (20, 2.5, "whole number"),
        (3, [4, 4], "each of the 3 streams"),
    ],
)
def test_impossible_sizes_are_refused(streams, prototypes, message):
    with pytest.raises(InputError, match=message):
        tying.check_sizes(streams, prototypes, dimension=39, gaussians=100)
