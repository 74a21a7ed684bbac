"""Adaptation of a trained model: MLLR, MAP, online updates and splitting.

Transforms of the features, rather than the model, are in `sdcjax.adaptation.fmllr`.
"""

from sdcjax.adaptation.online import (
    OnlineInfo,
    OnlineOptions,
    OnlineState,
    Speech,
    online_init,
    online_model,
    online_step,
    split_gaussians,
    update_means,
)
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
from sdcjax.adaptation.splitting import Evidence, entropy_gain

__all__ = [
    "FORMS",
    "STRUCTURES",
    "Evidence",
    "MapOptions",
    "MllrInfo",
    "MllrOptions",
    "OnlineInfo",
    "OnlineOptions",
    "OnlineState",
    "Speech",
    "entropy_gain",
    "estimate_mllr",
    "map_adapt",
    "mllr",
    "online_init",
    "online_model",
    "online_step",
    "split_gaussians",
    "transform_means",
    "update_means",
]
