"""Simulated transients, and the sensors that record them."""
