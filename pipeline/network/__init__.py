"""The estimators of bus voltages, and the studies that compare them."""
