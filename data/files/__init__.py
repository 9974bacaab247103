"""File formats: text, tables, YAML, and writing results whole."""
