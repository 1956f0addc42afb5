"""Limits on the lines' power factor and on the substation's phase powers."""
