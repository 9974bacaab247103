"""What a PMU says of its own frames: the STAT word, and the time quality in FRACSEC."""

import numpy as np

from ...filters.gaussian import Array

CONFIGURATION_CHANGE = 0x0400
DATA_ERROR = 0x8000
# A clock that may be more than 0.1 ms off turns a 60 Hz phasor by more than 2°.
_POOR_MESSAGE_TIME, _POOR_PMU_TIME = 7, 5


def unusable(status: Array, quality: Array, trust_clock: bool) -> tuple[Array, list[str]]:
    """Which frames a station disowns, and a sentence for each of its reasons."""
    of_data = {
        "test mode, absent data or an error (STAT bit 15)": status & DATA_ERROR,
        "a PMU error (STAT bit 14)": status & 0x4000,
    }
    of_clock = {
        "a clock that is out of sync (STAT bit 13)": status & 0x2000,
        "a time stamp given on arrival (STAT bit 12)": status & 0x1000,
        "a clock over 0.1 ms off (STAT bits 6 to 8)": status >> 6 & 7 >= _POOR_PMU_TIME,
        "a clock over 0.1 ms off, or failed (time quality)": quality & 15 >= _POOR_MESSAGE_TIME,
    }
    missing, reasons = np.zeros(len(status), dtype=bool), []
    for reason, flags in (of_data if trust_clock else of_data | of_clock).items():
        if count := np.count_nonzero(flags):
            missing |= flags != 0
            remedy = (
                "; `trust_clock: true` in a channel map keeps them" if reason in of_clock else ""
            )
            reasons.append(f"{count} of {len(status)} frames are missing, for {reason}{remedy}")
    return missing, reasons
