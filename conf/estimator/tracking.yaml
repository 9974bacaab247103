# @package _global_
# An iterated EKF whose bus voltages take a random walk. Its options are under network.
estimator: tracking
