# @package _global_
# A plant as it is met in the field: real sensors, no true states, and a sheet that is 20 % off.
defaults:
  - override /noise: field

study: field
sheet_error: 0.2
estimators: [gp_ukf, ukf]
