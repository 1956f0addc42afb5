"""Spinning reserve, and the frequency after a loss of the grid."""
