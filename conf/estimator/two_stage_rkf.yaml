# @package _global_
# The two-stage filter that drops outliers. Its options are under wide_area.
estimator: two_stage_rkf
