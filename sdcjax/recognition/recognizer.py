"""Everything that recognition needs, in one value."""

import dataclasses

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from sdcjax.emissions.model import HMM
from sdcjax.errors import InputError
from sdcjax.features.frontend import FrontEnd
from sdcjax.language.context import ContextTree
from sdcjax.language.lexicon import Lexicon
from sdcjax.language.ngram import LanguageModel


@dataclasses.dataclass(frozen=True, eq=False)
class Recognizer:
    """An acoustic model with its features and its language. Vary it with `dataclasses.replace`.

    A hypothesis scores `acoustic + language_weight * log P(words) - word_penalty * len(words)`.
    """

    model: HMM
    front_end: FrontEnd
    lexicon: Lexicon
    tree: ContextTree
    language_model: LanguageModel
    language_weight: float = 10.0
    word_penalty: float = 0.0
    """A cost in nats for each word."""
    transform: Float[np.ndarray, "observed inputs+1"] | None = None
    """An affine map from the front end's features to the model's. Its last column is the offset."""
    splice: int = 0
    """If positive, `transform` takes the static features of this many frames on either side."""

    def observe(self, features: ArrayLike) -> Float[np.ndarray, "frames observed"]:
        """The features that the model sees, given one utterance's from the front end."""
        inputs = np.asarray(features, np.float32)
        if inputs.ndim != 2:
            raise InputError(f"an utterance must be [frames, features], not {inputs.shape}")
        if self.transform is None:
            _check_width(inputs, self.model.emissions.means.shape[-1])
            return inputs
        matrix, offset = self.transform[:, :-1], self.transform[:, -1]
        if self.splice:
            offsets = np.arange(-self.splice, self.splice + 1)
            frames = np.clip(np.arange(len(inputs))[:, None] + offsets, 0, len(inputs) - 1)
            static = inputs[:, : matrix.shape[1] // len(offsets)]
            inputs = static[frames].reshape(len(inputs), len(offsets) * static.shape[1])
        _check_width(inputs, matrix.shape[1])
        return (inputs @ matrix.T + offset).astype(np.float32)


def _check_width(inputs: np.ndarray, width: int) -> None:
    if inputs.shape[1] != width:
        raise InputError(f"the model takes {width} features a frame, not {inputs.shape[1]}")
