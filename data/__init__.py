"""Where numbers come from: cases, simulated transients, sensors and files."""

from .cases import case_path, load_case
from .recording import read_recording
from .sensors import Noise

__all__ = ["Noise", "case_path", "load_case", "read_recording"]
