"""Adaptation of a trained model: MLLR, MAP, online updates and splitting."""

from sdcjax.adaptation.posterior import MapOptions, map_adapt
from sdcjax.adaptation.regression import (
    FORMS,
    STRUCTURES,
    MllrInfo,
    MllrOptions,
    estimate_mllr,
    mllr,
    transform_means,
)

__all__ = [
    "FORMS",
    "STRUCTURES",
    "MapOptions",
    "MllrInfo",
    "MllrOptions",
    "estimate_mllr",
    "map_adapt",
    "mllr",
    "transform_means",
]
