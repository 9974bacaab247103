"""Trained models in use: their folders, HTTP and live streams."""
