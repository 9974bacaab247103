name: parameters
duration: 20
events:
  - {kind: parameter, time: 0, machine: gen8, parameter: inertia, factor: 1.5}
  - {kind: parameter, time: 0, machine: gen8, parameter: damping, factor: 0.5}
  - {kind: open, time: 1, line: 2-4}
  - {kind: open, time: 10, line: 2-3}
