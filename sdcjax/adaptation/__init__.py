"""Adaptation of a trained model: one method for any amount of speech, MLLR, MAP, and online.

Transforms of the features, rather than the model, are in `sdcjax.adaptation.fmllr`.
"""

from sdcjax.adaptation.auto import AutoOptions, auto_adapt
from sdcjax.adaptation.classes import regression_classes
from sdcjax.adaptation.evidence import Evidence, Modes
from sdcjax.adaptation.noise import Filterbank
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
from sdcjax.adaptation.splitting import entropy_gain

__all__ = [
    "FORMS",
    "STRUCTURES",
    "AutoOptions",
    "Evidence",
    "Filterbank",
    "MapOptions",
    "MllrInfo",
    "MllrOptions",
    "Modes",
    "OnlineInfo",
    "OnlineOptions",
    "OnlineState",
    "Speech",
    "auto_adapt",
    "entropy_gain",
    "estimate_mllr",
    "map_adapt",
    "mllr",
    "online_init",
    "online_model",
    "online_step",
    "regression_classes",
    "split_gaussians",
    "transform_means",
    "update_means",
]
