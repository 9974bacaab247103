"""Verdicts, the record that is written, and the filter's band, as queries of the posterior."""
