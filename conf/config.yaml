defaults:
  - _self_
  - case: ieee14
  - training: default
  - noise: pmu
  - scenario: null
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

command: run  # set by the command line's first word
out: null  # null: a new dated folder under outputs/
seed: 0
frame_rate: 60  # of simulated sensors

case_file: null  # your own case, in the place of case=
dynamics_file: null  # a PSS/E DYR file to go with a RAW case_file
scenarios: null  # the test scenarios by name; null: the case's own
recording: null
recordings: null
model_uri: null

estimator: null  # one estimator, or
estimators: null  # several; null: the command's usual ones
physics:
  parameter_error: 0  # 0.2: the physics filters' reactances and inertias are 20 % off
published: {}  # scenario: a published maximum error in %, shown beside the measured one

tracking:
  enabled: true
  uri: null  # null: MLFLOW_TRACKING_URI, or else sqlite:///mlflow.db
  experiment: phasorlens
cache: ${oc.env:XDG_CACHE_HOME,'~/.cache'}/phasorlens  # null: compute everything afresh
workers: null  # null: one a core

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_sweep
    subdir: .
  job:
    chdir: false
