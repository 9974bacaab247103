"""The machine estimators' stages and commands."""
