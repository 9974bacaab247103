"""How a grid behaves: by physics, and as learned from examples."""

from .errors import InputError

__all__ = ["InputError"]
