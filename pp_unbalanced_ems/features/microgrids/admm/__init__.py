"""Microgrids and the network's operator agree on their exchange by ADMM, after Liu, Ferrari and Chen."""
