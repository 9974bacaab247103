"""Likelihoods, hypotheses and one posterior. Nothing here knows of machines."""
