# @package _global_
# Blood's augmented estimator, whose loads are states. Its options are under network.
estimator: bus_dynamics_augmented
