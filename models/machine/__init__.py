"""Rotor states from a machine's terminal, by physics or by a learned model."""
