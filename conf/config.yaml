defaults:
  - _self_
  - case: ieee14
  - training: default
  - model: default
  - estimator: null
  - noise: usual
  - parallel: local
  - scenario: null
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

command: run  # set by the command line's first word
out: null  # null: a new dated folder under outputs/
seed: 0
frame_rate: 60  # of simulated sensors
pmus: []  # the buses that get a simulated PMU, or all
sensor_faults: []  # on top of each scenario's own

case_file: null  # your own case, in the place of case=
dynamics_file: null  # a DYR or dyd file: units' records on their own, or a RAW case_file's dynamics
skip_unknown_models: false  # go on without the DYR file's controls that ANDES lacks
machines: null  # which of the sheet's, as [gen2]; null: all, or those that the recordings hold
frequency: null  # the sheet's nominal Hz; null: a RAW case_file's, or else 60
sheet_error: null  # the relative deviation of the sheet's parameters; null: a model's own, or 0.1
instrument_error: null  # of the instrument transformers' ratio and phase; null: likewise, or 0.003
scenarios: null  # the test scenarios by name; null: the case's own
recording: null
recordings: null
inputs: null  # scheduled injections, for network_iekf and bus_dynamics
channel_map: null  # names a foreign file's or a PMU's channels; inspect drafts one
model_uri: null
report: null  # estimate: an HTML page that shows the estimates

estimator: null  # one of the group, or
estimators: null  # several; null: the command's usual ones
options: {}  # of an estimator that has its own, as options.NAME.KEY
screening: true  # whether the machine filters reject bad measurements
smooth: false  # use later frames too
variants: []  # also score the first estimator unscreened, or smoothed
physics:
  parameter_error: 0  # 0.2: the physics filters' reactances and inertias are 20 % off
calibration:  # and validation
  confidence: 0.97  # the probability that proves a verdict, a cause or a confirmation
  parameter_tolerance: 0.12  # a machine's main parameter that is further off is a misfit,
  gain_tolerance: 0.2  # and so is a control's gain or droop that is further off than this,
  misfit_share: 0.2  # or its output or the playback, by more than this share of its swing
  determined_share: 0.5  # of 20 %: the most deviation that a determined parameter has
  error_coherence: 0.3  # how much a model's error is like a change of parameters, as a correlation
  rotor_zero: 0.003  # rad: the deviation of a shaft sensor's zero
  saturation_error: 0.3  # that of the q axis's saturation factor; the d axis has a third of it
  least_change: 0.003  # pu in half a second: any less, in V, p or q, is no event
  longest_event: 20  # seconds; a longer one is cut up
  most_events: 8  # of a recording, the largest; and twice as many stretches of steady running
  low_voltage: 0.8  # pu; frames below this are distrusted
  least_swing: 0.003  # pu RMS: the playback says nothing of a smaller error
  underexcited: -0.1  # pu of q, below which a limiter may be acting
  full_load: 0.95  # pu of pm, above which a load limit may be
oscillations:
  lowest: 0.1  # Hz
  highest: 3
  shortest: 20  # seconds, and five cycles, that a sustained one lasts
  confidence: 0.95  # the chance beyond which an oscillation, a unit or a control is named
  record_gain: 3  # a control that follows its record gives within this factor of its response,
  record_lag: 15  # and mostly within so many degrees
  governor_gain: 33  # with no record: the most pu of power for a pu of speed, or 1 / droop
  crossover: 3  # with no record: the Hz below which a voltage regulator's loop crosses over
  stabiliser_gain: 30  # with no record: the most pu of flux for a pu of speed
  contrast: 6  # accepted, and without effect
  proof: 4  # likewise
network:
  false_alarm: 0.05  # the share of clean frames in which a measurement is rejected
  bad_data: remove  # or correct, or keep
  most_rejected: 20  # measurements a frame
  most_switched: 3  # wrong branch statuses that are looked for in a frame; 0 trusts them all
  threshold: null  # 3: a fixed one on the normalised residuals, in the place of false_alarm
  flat_start: false  # start every wls frame flat, and a filter flat with P = 10·I
  zero_injection: []  # bus numbers, or auto: every bus with no load or generator in the case
  load_step: 0.01  # pu: a load's unforeseen change in a frame
  voltage_step: 0.001  # pu: the same for a generator's voltage
  fixed_variance: null  # network_iekf: a Q of this times I, in the place of the two steps
  walk: 0.005  # tracking: each state's change in a frame, in pu or rad
  hold: first_order  # bus_dynamics: how loads move between frames; or zero_order
  input_sigma: 0.002  # bus_dynamics: the error of the inputs, in pu
wide_area:
  process_variance: 2.5e-5  # two-stage: of each part of a bus voltage, a frame
  threshold: 3  # two-stage: a normalised innovation beyond this is an outlier
  decay_time: 1  # two-stage: seconds in which an inflated variance falls to 1/e
  speed_noise: 3e-4  # pu/√s; unless you give it, run chooses it on a validation fault
  readings: 20  # remedyse: how many to use a frame
  background: false  # remedyse: rank them in a thread, which is not repeatable

study: null  # a fixed study for run; the experiments set it
monte_carlo:
  passes: 100  # of the network estimators
  events: 12  # that experiment=field records for its calibration
  seeds: 10  # of the two-stage filters, remedyse and experiment=field
  cases: {ieee14: 5000, ieee118: 500}  # passes of the bus-dynamics studies; null skips a case
published: {}  # scenario: a published maximum error in %, shown beside the measured one

source: null  # stream: tcp://HOST:PORT or udp://HOST:PORT
host: 127.0.0.1  # where serve and replay listen
port: null  # null: 5001 for serve, 4712 for replay
stream:
  id_code: null  # of the PMU or concentrator; null: 1, or with listen the first that is heard
  listen: false  # take UDP that is sent unasked to source=, an address of this machine
  configuration: null  # listen: a capture that has the configuration frame, if none is sent
  frames: null  # stop after this many
  patience: null  # stop after this many seconds with no data; null: keep trying
  metrics_port: null  # serve /health and Prometheus's /metrics here, on host=
replay:
  protocol: tcp  # or udp
  speed: 1  # times real time
  skip: 0  # seconds of the recording

register: null  # a name for the trained model in MLflow's registry
alias: null  # and an alias for this version of it
tracking:
  enabled: true
  uri: null  # null: MLFLOW_TRACKING_URI, or else sqlite:///mlflow.db
  experiment: phasorlens
cache: ${oc.env:XDG_CACHE_HOME,'~/.cache'}/phasorlens  # null: compute everything afresh
workers: null  # processes on this machine; null: one a core

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: outputs/${now:%Y-%m-%d_%H-%M-%S}_sweep
    subdir: .
  job:
    chdir: false
