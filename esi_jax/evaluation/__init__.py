"""Score methods on the same seeded samples, and compare them."""
