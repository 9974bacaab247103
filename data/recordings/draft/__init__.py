"""The draft of a channel map: what each column is, which belong together, and in what units."""
