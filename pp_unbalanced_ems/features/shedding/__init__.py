"""Shedding of the network's own loads."""
