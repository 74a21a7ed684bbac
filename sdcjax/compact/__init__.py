"""The most accurate model within a budget of bytes, in four stages: features, tie, MMI, pack."""

from sdcjax.compact.features import Prepared, label_states, prepare_features
from sdcjax.compact.gaussians import (
    BITS,
    held_out_merit,
    sharpen,
    tie,
    tie_on_grid,
    tie_within,
    untied,
)
from sdcjax.compact.plans import Plan, Recipe, Shape, least_budget
from sdcjax.compact.recipe import (
    Best,
    best_plan,
    best_shape,
    build,
    train_best,
    train_within,
    tuned,
)
from sdcjax.recognition.size import pack

__all__ = [
    "BITS",
    "Best",
    "Plan",
    "Prepared",
    "Recipe",
    "Shape",
    "best_plan",
    "best_shape",
    "build",
    "held_out_merit",
    "label_states",
    "least_budget",
    "pack",
    "prepare_features",
    "sharpen",
    "tie",
    "tie_on_grid",
    "tie_within",
    "train_best",
    "train_within",
    "tuned",
    "untied",
]
