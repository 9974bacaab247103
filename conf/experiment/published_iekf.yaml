# @package _global_
# Alamin, Khalid and Peng (2015): WLS and the iterated EKF on a changing load, and a bad P4.
estimators: [wls, network_iekf, tracking]
noise:
  sigma: 0.02
  quantities: {v_mag: 0.01}
monte_carlo:
  passes: 1000
