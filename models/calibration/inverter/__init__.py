"""An inverter plant's residuals for the one inference, and what is read from its posterior."""
