name: outage_21-22
duration: 10
events:
  - {kind: open, time: 1, line: 21-22}
