"""Estimators of bus voltages: WLS, the network filters, bus dynamics. The grid is in `grid`."""
