"""How a grid behaves: by physics, and as learned from examples."""

import sys

from .errors import InputError

__all__ = ["InputError"]

# As in `filters`, which is too slow an import for `phasorlens --help`.
_namespace = sys.modules[__name__.partition(".")[0]]
_namespace.__path__ = list(_namespace.__path__)
