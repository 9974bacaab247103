# @package _global_
# An iterated EKF whose motion is the power flow's. Its options are under network.
estimator: network_iekf
