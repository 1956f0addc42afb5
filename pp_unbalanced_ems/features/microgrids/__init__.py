"""Microgrids: what lies behind each point of coupling, the limits there, and their coordination."""
