"""What the jobs of a sweep leave behind, and its summary."""
