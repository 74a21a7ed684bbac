"""Everything that recognition needs, in one value."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int, UInt
from numpy.typing import ArrayLike

from sdcjax.corpus import Example
from sdcjax.emissions.model import HMM, Mixtures, SubspaceMixtures
from sdcjax.errors import InputError
from sdcjax.features.frontend import FrontEnd
from sdcjax.features.network import Network
from sdcjax.features.pauses import long_pauses
from sdcjax.features.transforms import apply_affine, splice
from sdcjax.language.context import ContextTree
from sdcjax.language.lexicon import Lexicon
from sdcjax.language.ngram import LanguageModel
from sdcjax.names import named
from sdcjax.recognition.confidence import Calibration
from sdcjax.tying.grids import Bits


@named("Recognizer")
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
    network: Network | None = None
    """Learnt features. They stand in for the front end's, so `transform` comes after them."""
    bits: Bits | None = None
    """What the Gaussians were rounded to by `pack`, or stored in by their file."""
    calibration: Calibration | None = None
    """What `tune` found that confidences should be. Without it, a general one serves."""
    trained_on: UInt[np.ndarray, " utterances"] | None = dataclasses.field(
        default=None, repr=False, metadata={"in_keys": lambda _: False}
    )
    """The `Example.origin` of its training speech, so that none of that is taken for a test."""

    def having_learnt(self, examples: Iterable[Example]) -> "Recognizer":
        """With `examples` added to `trained_on`."""
        origins = np.array([example.origin for example in examples], np.uint64)
        known = origins if self.trained_on is None else np.append(self.trained_on, origins)
        return dataclasses.replace(self, trained_on=np.unique(known))

    def has_learnt(self, examples: Sequence[Example]) -> Bool[np.ndarray, " examples"]:
        """Which of `examples` are in `trained_on`."""
        known = set() if self.trained_on is None else set(self.trained_on.tolist())
        return np.array([example.origin in known for example in examples], bool)

    def hear(
        self, features: ArrayLike
    ) -> tuple[Float[np.ndarray, "heard observed"], Int[np.ndarray, " heard"]]:
        """`observe` of the frames outside long pauses, and the number of each of them."""
        inputs = np.asarray(features, np.float32)
        skipped = long_pauses(inputs, self.front_end) if inputs.ndim == 2 else np.zeros(0, bool)
        return self.observe(inputs[~skipped] if skipped.any() else inputs), np.flatnonzero(~skipped)

    def observe(self, features: ArrayLike) -> Float[np.ndarray, "frames observed"]:
        """The features that the model sees, given one utterance's from the front end."""
        inputs = np.asarray(features, np.float32)
        if inputs.ndim != 2:
            raise InputError(f"an utterance must be [frames, features], not {inputs.shape}")
        if self.network is not None:
            _check_width(inputs, len(self.network.centre))
            inputs = np.asarray(self.network(inputs))
        if self.transform is None:
            # Other emissions do not say what they take, so the front end speaks for them.
            emissions = self.model.emissions
            gaussian = isinstance(emissions, Mixtures | SubspaceMixtures)
            given = self.front_end.dimension if self.network is None else inputs.shape[1]
            _check_width(inputs, emissions.means.shape[-1] if gaussian else given)
            return inputs
        width = self.transform.shape[1] - 1
        if self.splice:
            inputs = splice(inputs[:, : width // (2 * self.splice + 1)], self.splice)
        _check_width(inputs, width)
        return apply_affine(self.transform, inputs)


def _check_width(inputs: np.ndarray, width: int) -> None:
    if inputs.shape[1] != width:
        raise InputError(f"the model takes {width} features a frame, not {inputs.shape[1]}")
