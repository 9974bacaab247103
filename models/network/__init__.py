"""Bus voltages from any meters: WLS, observability, the network filters, bus dynamics."""
