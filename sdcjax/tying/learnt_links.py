"""Links learnt by gradient descent, with any Optax optimiser and any loss.

Each Gaussian keeps an untied, latent self. It is scored with the prototypes that it links to, and
the gradient passes both to those prototypes and straight through to the latent values. Now and
then the links follow the latent Gaussians to the prototypes under which they are likeliest.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
from jaxtyping import Array, Float, PyTree

from sdcjax.emissions.model import Emissions, Mixtures, SubspaceMixtures, as_mixtures
from sdcjax.errors import InputError
from sdcjax.estimation.gradients.descent import Descent, descended, descent_step, start_descent
from sdcjax.names import named
from sdcjax.tying.links import nearest_links
from sdcjax.tying.size import Counts

if TYPE_CHECKING:
    import optax


@named("Linked")
class Linked(NamedTuple):
    """What is trained. Fill one with labels to give its parts step sizes by `optax.partition`."""

    tied: SubspaceMixtures
    latent: Mixtures
    """Only its means and variances count."""


def start_links(
    tied: SubspaceMixtures, latent: Emissions, optimiser: optax.GradientTransformation
) -> Descent:
    """The state before the first step; `descended(state).tied` is the SDCHMM at any time.

    `latent` is best the CDHMM that `tied` came from. `tied` itself serves if that is lost, but its
    Gaussians then start in the middle of their prototypes, and take longer to leave them.
    """
    if not isinstance(tied, SubspaceMixtures):
        raise InputError("a CDHMM has no links: convert it to an SDCHMM first")
    latent, shape = as_mixtures(latent), (*tied.log_weights.shape, tied.means.shape[-1])
    if latent.means.shape != shape:
        raise InputError(f"latent has Gaussians of shape {latent.means.shape}, but tied {shape}")
    return start_descent(Linked(tied, latent), optimiser)


def straight_through(linked: Linked) -> Mixtures:
    """The tied Gaussians written out, with a gradient that reaches the latent ones as well."""
    log_weights, means, variances = as_mixtures(linked.tied)
    latent, fixed = linked.latent, jax.lax.stop_gradient(linked.latent)
    # As a ratio, a latent variance's gradient does not grow with it, and so cannot run away.
    ratios = latent.variances / fixed.variances
    return Mixtures(log_weights, means + (latent.means - fixed.means), variances * ratios)


def link_step(
    state: Descent, loss: Callable[[Any], Array], optimiser: optax.GradientTransformation
) -> tuple[Descent, Float[Array, ""]]:
    """One step of the weights, prototypes and latent Gaussians down `loss`, and the loss before.

    `loss` takes the tied Gaussians as `Mixtures`. To train more along with them, give
    `start_descent` any pytree that holds a `Linked`; `loss` then takes that pytree.
    """
    return descent_step(state, lambda now: loss(_each_linked(straight_through, now)), optimiser)


def follow_latents(state: Descent, num_prototypes: Counts | None = None) -> Descent:
    """Links each latent Gaussian anew, as `nearest_links` does. Once in 20 steps is enough."""

    def follow(start: Linked, now: Linked) -> Linked:
        links = nearest_links(now.latent, now.tied, num_prototypes=num_prototypes)
        return start._replace(tied=start.tied._replace(links=links.astype(now.tied.links.dtype)))

    return state._replace(start=_each_linked(follow, state.start, _descended(state)))


def _each_linked(function: Callable[..., Any], tree: PyTree, *others: PyTree) -> PyTree:
    def visit(node: Any, *rest: Any) -> Any:
        return function(node, *rest) if isinstance(node, Linked) else node

    return jax.tree.map(visit, tree, *others, is_leaf=lambda node: isinstance(node, Linked))


_descended = jax.jit(descended)
