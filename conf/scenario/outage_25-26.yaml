name: outage_25-26
duration: 10
events:
  - {kind: open, time: 1, line: 25-26}
