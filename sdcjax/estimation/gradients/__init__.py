"""Training by gradients: the MMI objective, and descent on Gaussians with Optax."""
