# @package _global_
# The machine equations in an information filter. Its options are under physics and model.
estimator: information
