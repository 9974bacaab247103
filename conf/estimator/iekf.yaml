# @package _global_
# The machine equations in an iterated EKF. Its options are under physics and model.
estimator: iekf
