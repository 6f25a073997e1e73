"""Which channels to use, their unit, and where they are."""
