# @package _global_
# Gaussian processes for each machine, in a UKF. Its options are under training and model.
estimator: gp_ukf
