# @package _global_
# The two-stage filter with fixed noise. Its options are under wide_area.
estimator: two_stage_kf
