# @package _global_
# The machine equations in an unscented Kalman filter. Its options are under physics and model.
estimator: ukf
