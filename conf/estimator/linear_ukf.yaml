# @package _global_
# gp_ukf without its kernel: the linear mean alone. Its options are under training.
estimator: linear_ukf
