"""The start `latent`: regimes in the dynamics of a hidden state."""
