# @package _global_
# Zhang, Welch, Bishop and Huang: ReMeDySE, with 20 of 136 measurements a frame.
defaults:
  - override /case: ieee68

frame_rate: 100
pmus: all
noise:
  sigma: 0.01
scenarios: [fault29]
estimators: [remedyse]
