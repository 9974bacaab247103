"""Stored models import this name from this path."""

from .serving.scoring_service import ScoringService

__all__ = ["ScoringService"]
