# @package _global_
# Blood's standard estimator, whose loads are inputs. Its options are under network.
estimator: bus_dynamics
