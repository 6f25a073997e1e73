"""The brain around a source space: its regions' names, and its place among MNE's subjects."""
