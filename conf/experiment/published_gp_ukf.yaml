# @package _global_
# Kumari (2017), chapter 5: its scenarios, its noise, and its whole-grid model of one transient.
defaults:
  - override /noise: none

scenarios: [topology, parameters, noise, load_ramp]
estimators: [gp_ukf, gp_ukf_network]
training:
  network_scenario: double_outage
published: {topology: 5.4, parameters: 5.4, noise: 2.2, load_ramp: 4.0}
