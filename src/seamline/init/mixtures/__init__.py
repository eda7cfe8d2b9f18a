"""The start for many brief segments: `clusters`, a mixture of Gaussians on local features."""
