# @package _global_
# Zhang, Welch, Bishop and Huang: the two-stage filter's four cases.
defaults:
  - override /case: ieee68

frame_rate: 100
pmus: all
noise:
  sigma: 0.01
scenarios: [case1, case2, case3, case4]
estimators: [two_stage_innova, two_stage_rkf, two_stage_kf]
