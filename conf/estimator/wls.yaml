# @package _global_
# Weighted least squares, frame by frame. Its options are under network.
estimator: wls
