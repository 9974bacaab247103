"""`validate` and `calibrate`: a data sheet against recordings that hold no true state."""
