# For trying things out: rougher, and a few times faster.
defaults:
  - default

transients: 10
duration: 2.5
points: [24]
steps: 20
spreads: [0.4]
