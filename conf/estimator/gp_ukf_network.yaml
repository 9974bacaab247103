# @package _global_
# One set of Gaussian processes over all machines. Its options are under training.
estimator: gp_ukf_network
