"""Gaussian processes: fitting with gpytorch, and prediction without it."""
