"""A grid's physics: the network, the power flow, meters, machines and their controls."""
