# @package _global_
# An EKF on the most telling bus voltages. Its options are under wide_area.
estimator: remedyse
