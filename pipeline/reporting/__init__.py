"""Metrics, figures, the HTML page, and MLflow."""
