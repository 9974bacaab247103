# @package _global_
# The machine equations in an extended Kalman filter. Its options are under physics and model.
estimator: ekf
