# @package _global_
# The physics filters get reactances and inertias that are 20 % off. gp_ukf uses neither.
physics:
  parameter_error: 0.2
