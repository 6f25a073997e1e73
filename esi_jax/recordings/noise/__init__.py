"""The noise covariance, and the whitener that follows from it."""
