"""Inference over a few patches: what LeadNet and the patch posterior share. Pure JAX."""
