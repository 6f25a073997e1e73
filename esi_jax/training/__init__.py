"""Losses, the compiled step, the loop, checkpoints and tracking."""
