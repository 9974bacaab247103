"""Estimators of rotor states from a machine's terminal, by physics or by a learned model.

The machine's own equations are in `grid.machines`. A `twin` is a filter step's compiled copy.
"""
