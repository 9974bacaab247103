# @package _global_
# The terminal's angle plus a fixed load angle, and the bus frequency.
estimator: no_filter
