"""Where numbers come from: cases, simulated transients, sensors and files."""

from .cases import case_path
from .recordings.recording import read_recording
from .simulation.sensors import Noise

__all__ = ["Noise", "case_path", "read_recording"]
