"""What a unit's recordings say: its events, its unknowns, and the residuals of each test."""
