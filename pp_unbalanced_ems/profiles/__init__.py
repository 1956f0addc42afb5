"""Time series in."""
