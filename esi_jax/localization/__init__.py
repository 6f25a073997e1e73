"""From a prepared recording to an estimate, its peaks and its files."""
