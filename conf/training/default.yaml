transients: 64
duration: 5  # seconds each
validation_share: 0.2
inputs: null  # which of pm and vf a model reads; null: those that the recordings hold
points: [32, 64, 128]  # sizes of GP for validation to choose from
least_gain: 0.03  # the share of the filter's error that a costlier GP must save
steps: 60  # of the optimiser
spreads: [0.4, 0.1, 1.0]  # sigma-point spreads for validation to choose from
network_scenario: null  # train gp_ukf_network on this one scenario
