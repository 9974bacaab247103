# @package _global_
# gp_ukf on clean and on spoiled measurements, with and without its screening, and smoothed.
scenarios: [topology, topology_spikes, fault, fault_spikes, topology_gap, topology_stuck]
estimators: [gp_ukf, ukf]
variants: [unscreened, smoothed]
