# @package _global_
# The two-stage filter that adapts its noise. Its options are under wide_area.
estimator: two_stage_innova
