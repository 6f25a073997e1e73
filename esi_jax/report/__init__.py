"""Figures, and the self-contained HTML pages that hold them. No display is needed."""
