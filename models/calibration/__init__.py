"""A data sheet against recordings that hold no true state: playback, and parameter fits."""
