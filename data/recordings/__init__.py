"""Recordings: their channels, units and time base."""
