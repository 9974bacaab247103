# The IEEE 14-bus grid with the machines and controls of D. Kumari, "A Data-Driven Approach to
# Power System Dynamic State Estimation", MSc thesis, Texas A&M University, 2017, appendix A.
# It departs from the standard network as the thesis's power flow does: no capacitor at bus 9,
# 0.04 pu of reactive load at bus 4, and other charging on lines 2-4, 2-5, 3-4 and 4-5.
#
# Copy this file, edit it, and pass it as case_file=. The keys are in docs/cases.md.
base_mva: 100
frequency: 60

buses:  # p and q are the load, in pu on base_mva
  - {number: 1}
  - {number: 2, p: 0.217, q: 0.127}
  - {number: 3, p: 0.942, q: 0.19}
  - {number: 4, p: 0.478, q: 0.04}
  - {number: 5, p: 0.076, q: 0.016}
  - {number: 6, p: 0.112, q: 0.075}
  - {number: 7}
  - {number: 8}
  - {number: 9, p: 0.295, q: 0.166}
  - {number: 10, p: 0.09, q: 0.058}
  - {number: 11, p: 0.035, q: 0.018}
  - {number: 12, p: 0.061, q: 0.016}
  - {number: 13, p: 0.135, q: 0.058}
  - {number: 14, p: 0.149, q: 0.05}

branches:
  - {from: 1, to: 2, r: 0.01938, x: 0.05917, b: 0.0528}
  - {from: 1, to: 5, r: 0.05403, x: 0.22304, b: 0.0492}
  - {from: 2, to: 3, r: 0.04699, x: 0.19797, b: 0.0438}
  - {from: 2, to: 4, r: 0.05811, x: 0.17632, b: 0.0374}
  - {from: 2, to: 5, r: 0.05695, x: 0.17388, b: 0.034}
  - {from: 3, to: 4, r: 0.06701, x: 0.17103, b: 0.0346}
  - {from: 4, to: 5, r: 0.01335, x: 0.04211, b: 0.0128}
  - {from: 4, to: 7, x: 0.20912, tap: 0.978}
  - {from: 4, to: 9, x: 0.55618, tap: 0.969}
  - {from: 5, to: 6, x: 0.25202, tap: 0.932}
  - {from: 6, to: 11, r: 0.09498, x: 0.1989}
  - {from: 6, to: 12, r: 0.12291, x: 0.25581}
  - {from: 6, to: 13, r: 0.06615, x: 0.13027}
  - {from: 7, to: 8, x: 0.17615}
  - {from: 7, to: 9, x: 0.11001}
  - {from: 9, to: 10, r: 0.03181, x: 0.0845}
  - {from: 9, to: 14, r: 0.12711, x: 0.27038}
  - {from: 10, to: 11, r: 0.08205, x: 0.19207}
  - {from: 12, to: 13, r: 0.22092, x: 0.19988}
  - {from: 13, to: 14, r: 0.17093, x: 0.34802}

generators:  # p is on base_mva; machine, governor and avr are on the machine's mva
  - bus: 1
    v: 1.06
    slack: true
    machine: {order: 5, mva: 615, inertia: 10.296, damping: 2, ra: 0,
              xd: 0.8979, xd1: 0.2998, xd2: 0.23, td1: 7.4, td2: 0.03,
              xq: 0.646, xq2: 0.4, tq2: 0.033}
    governor: {droop: 0.02, p_min: 0.3, p_max: 1.2, ts: 0.1, tc: 0.45, t3: 0, t4: 12, t5: 50}
    avr: {vr_min: 0, vr_max: 7.32, ka: 200, ta: 0.02, kf: 0.002, tf: 1, te: 0.2, tr: 0.001,
          ae: 0.0006, be: 0.9}
  - bus: 2
    v: 1.045
    p: 0.4
    machine: {order: 6, mva: 60, inertia: 13.08, damping: 2, ra: 0.0031,
              xd: 1.05, xd1: 0.185, xd2: 0.13, td1: 6.1, td2: 0.04,
              xq: 0.98, xq1: 0.36, xq2: 0.13, tq1: 0.3, tq2: 0.099}
    governor: {droop: 0.02, p_min: 0.3, p_max: 1.2, ts: 0.1, tc: 0.45, t3: 0, t4: 12, t5: 50}
    avr: {vr_min: 0, vr_max: 4.38, ka: 20, ta: 0.02, kf: 0.001, tf: 1, te: 1.98, tr: 0.001,
          ae: 0.0006, be: 0.9}
  - bus: 3
    v: 1.01
    machine: {order: 6, mva: 60, inertia: 13.08, damping: 2, ra: 0.0031,
              xd: 1.05, xd1: 0.185, xd2: 0.13, td1: 6.1, td2: 0.04,
              xq: 0.98, xq1: 0.36, xq2: 0.13, tq1: 0.3, tq2: 0.099}
    avr: {vr_min: 0, vr_max: 4.38, ka: 20, ta: 0.02, kf: 0.001, tf: 1, te: 1.98, tr: 0.001,
          ae: 0.0006, be: 0.9}
  - bus: 6
    v: 1.07
    machine: {order: 6, mva: 25, inertia: 10.12, damping: 2, ra: 0.0014,
              xd: 1.25, xd1: 0.232, xd2: 0.12, td1: 4.75, td2: 0.06,
              xq: 1.22, xq1: 0.715, xq2: 0.12, tq1: 1.5, tq2: 0.21}
    avr: {vr_min: 1.395, vr_max: 6.81, ka: 20, ta: 0.02, kf: 0.001, tf: 1, te: 0.7, tr: 0.001,
          ae: 0.0006, be: 0.9}
  - bus: 8
    v: 1.09
    machine: {order: 6, mva: 25, inertia: 10.12, damping: 2, ra: 0.0014,
              xd: 1.25, xd1: 0.232, xd2: 0.12, td1: 4.75, td2: 0.06,
              xq: 1.22, xq1: 0.715, xq2: 0.12, tq1: 1.5, tq2: 0.21}
    avr: {vr_min: 1.395, vr_max: 6.81, ka: 20, ta: 0.02, kf: 0.001, tf: 1, te: 0.7, tr: 0.001,
          ae: 0.0006, be: 0.9}
