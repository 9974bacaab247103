"""How a grid behaves: by physics, and as learned from examples."""

import sys

from .errors import InputError

__all__ = ["InputError"]

# As in `filters`, which is too slow an import for `phasorlens --help`.
sys.modules["phasorlens"].__path__ = list(sys.modules["phasorlens"].__path__)
