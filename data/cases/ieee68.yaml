# The 68-bus, 16-machine model of New England and New York, with the figures as the MIT-licensed
# package TOPS 0.3 gives them. Machine n is on bus n.
#
# TOPS states the machines on 100 or 200 MVA. Here each is restated on a rating that puts its xd
# near 1.8 pu, so that noise on the machine's base means what it does for a real unit.
# The machines are classical; case.order=6 uses all their parameters, and the voltage regulators.
# Those are not TOPS's, but plain ones with which the grid is stable.
base_mva: 100
frequency: 60

buses:
  - {number: 1}
  - {number: 2}
  - {number: 3}
  - {number: 4}
  - {number: 5}
  - {number: 6}
  - {number: 7}
  - {number: 8}
  - {number: 9}
  - {number: 10}
  - {number: 11}
  - {number: 12}
  - {number: 13}
  - {number: 14}
  - {number: 15}
  - {number: 16}
  - {number: 17, p: 60, q: 3}
  - {number: 18, p: 24.7, q: 1.23}
  - {number: 19}
  - {number: 20, p: 6.8, q: 1.03}
  - {number: 21, p: 2.74, q: 1.15}
  - {number: 22}
  - {number: 23, p: 2.48, q: 0.85}
  - {number: 24, p: 3.09, q: -0.92}
  - {number: 25, p: 2.24, q: 0.47}
  - {number: 26, p: 1.39, q: 0.17}
  - {number: 27, p: 2.81, q: 0.76}
  - {number: 28, p: 2.06, q: 0.28}
  - {number: 29, p: 2.84, q: 0.27}
  - {number: 30}
  - {number: 31}
  - {number: 32}
  - {number: 33, p: 1.12}
  - {number: 34}
  - {number: 35}
  - {number: 36, p: 1.02, q: -0.1946}
  - {number: 37}
  - {number: 38}
  - {number: 39, p: 2.67, q: 0.126}
  - {number: 40, p: 0.6563, q: 0.2353}
  - {number: 41, p: 10, q: 2.5}
  - {number: 42, p: 11.5, q: 2.5}
  - {number: 43}
  - {number: 44, p: 2.6755, q: 0.0484}
  - {number: 45, p: 2.08, q: 0.21}
  - {number: 46, p: 1.507, q: 0.285}
  - {number: 47, p: 2.0312, q: 0.3259}
  - {number: 48, p: 2.412, q: 0.022}
  - {number: 49, p: 1.64, q: 0.29}
  - {number: 50, p: 1, q: -1.47}
  - {number: 51, p: 3.37, q: -1.22}
  - {number: 52, p: 1.58, q: 0.3}
  - {number: 53, p: 2.527, q: 1.1856}
  - {number: 54}
  - {number: 55, p: 3.22, q: 0.02}
  - {number: 56, p: 2, q: 0.736}
  - {number: 57}
  - {number: 58}
  - {number: 59, p: 2.34, q: 0.84}
  - {number: 60, p: 2.088, q: 0.708}
  - {number: 61, p: 1.04, q: 1.25}
  - {number: 62}
  - {number: 63}
  - {number: 64, p: 0.09, q: 0.88}
  - {number: 65}
  - {number: 66}
  - {number: 67, p: 3.2, q: 1.53}
  - {number: 68, p: 3.29, q: 0.32}

branches:
  - {from: 7, to: 23, r: 0.0005, x: 0.0272}
  - {from: 17, to: 36, r: 0.0005, x: 0.0045, b: 0.32}
  - {from: 18, to: 49, r: 0.0076, x: 0.1141, b: 1.16}
  - {from: 18, to: 50, r: 0.0012, x: 0.0288, b: 2.06}
  - {from: 19, to: 68, r: 0.0016, x: 0.0195, b: 0.304}
  - {from: 21, to: 68, r: 0.0008, x: 0.0135, b: 0.2548}
  - {from: 22, to: 21, r: 0.0008, x: 0.014, b: 0.2565}
  - {from: 23, to: 22, r: 0.0006, x: 0.0096, b: 0.1846}
  - {from: 24, to: 23, r: 0.0022, x: 0.035, b: 0.361}
  - {from: 24, to: 68, r: 0.0003, x: 0.0059, b: 0.068}
  - {from: 25, to: 54, r: 0.007, x: 0.0086, b: 0.146}
  - {from: 26, to: 25, r: 0.0032, x: 0.0323, b: 0.531}
  - {from: 27, to: 37, r: 0.0013, x: 0.0173, b: 0.3216}
  - {from: 27, to: 26, r: 0.0014, x: 0.0147, b: 0.2396}
  - {from: 28, to: 26, r: 0.0043, x: 0.0474, b: 0.7802}
  - {from: 29, to: 26, r: 0.0057, x: 0.0625, b: 1.029}
  - {from: 29, to: 28, r: 0.0014, x: 0.0151, b: 0.249}
  - {from: 30, to: 53, r: 0.0008, x: 0.0074, b: 0.48}
  - {from: 30, to: 61, r: 0.00095, x: 0.00915, b: 0.58}
  - {from: 31, to: 30, r: 0.0013, x: 0.0187, b: 0.333}
  - {from: 31, to: 53, r: 0.0016, x: 0.0163, b: 0.25}
  - {from: 32, to: 30, r: 0.0024, x: 0.0288, b: 0.488}
  - {from: 33, to: 32, r: 0.0008, x: 0.0099, b: 0.168}
  - {from: 34, to: 33, r: 0.0011, x: 0.0157, b: 0.202}
  - {from: 36, to: 34, r: 0.0033, x: 0.0111, b: 1.45}
  - {from: 36, to: 61, r: 0.0011, x: 0.0098, b: 0.68}
  - {from: 37, to: 68, r: 0.0007, x: 0.0089, b: 0.1342}
  - {from: 38, to: 31, r: 0.0011, x: 0.0147, b: 0.247}
  - {from: 38, to: 33, r: 0.0036, x: 0.0444, b: 0.693}
  - {from: 40, to: 41, r: 0.006, x: 0.084, b: 3.15}
  - {from: 40, to: 48, r: 0.002, x: 0.022, b: 1.28}
  - {from: 41, to: 42, r: 0.004, x: 0.06, b: 2.25}
  - {from: 42, to: 18, r: 0.004, x: 0.06, b: 2.25}
  - {from: 43, to: 17, r: 0.0005, x: 0.0276}
  - {from: 44, to: 39, x: 0.0411}
  - {from: 44, to: 43, r: 0.0001, x: 0.0011}
  - {from: 45, to: 35, r: 0.0007, x: 0.0175, b: 1.39}
  - {from: 45, to: 39, x: 0.0839}
  - {from: 45, to: 44, r: 0.0025, x: 0.073}
  - {from: 46, to: 38, r: 0.0022, x: 0.0284, b: 0.43}
  - {from: 47, to: 53, r: 0.0013, x: 0.0188, b: 1.31}
  - {from: 48, to: 47, r: 0.00125, x: 0.0134, b: 0.8}
  - {from: 49, to: 46, r: 0.0018, x: 0.0274, b: 0.27}
  - {from: 51, to: 45, r: 0.0004, x: 0.0105, b: 0.72}
  - {from: 51, to: 50, r: 0.0009, x: 0.0221, b: 1.62}
  - {from: 52, to: 37, r: 0.0007, x: 0.0082, b: 0.1319}
  - {from: 52, to: 55, r: 0.0011, x: 0.0133, b: 0.2138}
  - {from: 54, to: 53, r: 0.0035, x: 0.0411, b: 0.6987}
  - {from: 55, to: 54, r: 0.0013, x: 0.0151, b: 0.2572}
  - {from: 56, to: 55, r: 0.0013, x: 0.0213, b: 0.2214}
  - {from: 57, to: 56, r: 0.0008, x: 0.0128, b: 0.1342}
  - {from: 58, to: 57, r: 0.0002, x: 0.0026, b: 0.0434}
  - {from: 59, to: 58, r: 0.0006, x: 0.0092, b: 0.113}
  - {from: 60, to: 57, r: 0.0008, x: 0.0112, b: 0.1476}
  - {from: 60, to: 59, r: 0.0004, x: 0.0046, b: 0.078}
  - {from: 61, to: 60, r: 0.0023, x: 0.0363, b: 0.3804}
  - {from: 63, to: 58, r: 0.0007, x: 0.0082, b: 0.1389}
  - {from: 63, to: 62, r: 0.0004, x: 0.0043, b: 0.0729}
  - {from: 65, to: 62, r: 0.0004, x: 0.0043, b: 0.0729}
  - {from: 66, to: 56, r: 0.0008, x: 0.0129, b: 0.1382}
  - {from: 66, to: 65, r: 0.0009, x: 0.0101, b: 0.1723}
  - {from: 67, to: 66, r: 0.0018, x: 0.0217, b: 0.366}
  - {from: 68, to: 67, r: 0.0009, x: 0.0094, b: 0.171}
  - {from: 27, to: 53, r: 0.032, x: 0.32, b: 0.41}
  - {from: 1, to: 54, x: 0.0181, tap: 1.025}
  - {from: 2, to: 58, x: 0.025, tap: 1.07}
  - {from: 3, to: 62, x: 0.02, tap: 1.07}
  - {from: 4, to: 19, r: 0.0007, x: 0.0142, tap: 1.07}
  - {from: 5, to: 20, r: 0.0009, x: 0.018, tap: 1.009}
  - {from: 6, to: 22, x: 0.0143, tap: 1.025}
  - {from: 8, to: 25, r: 0.0006, x: 0.0232, tap: 1.025}
  - {from: 9, to: 29, r: 0.0008, x: 0.0156, tap: 1.025}
  - {from: 10, to: 31, x: 0.026, tap: 1.04}
  - {from: 11, to: 32, x: 0.013, tap: 1.04}
  - {from: 12, to: 36, x: 0.0075, tap: 1.04}
  - {from: 13, to: 17, x: 0.0033, tap: 1.04}
  - {from: 14, to: 41, x: 0.0015}
  - {from: 15, to: 42, x: 0.0015}
  - {from: 16, to: 18, x: 0.003}
  - {from: 20, to: 19, r: 0.0007, x: 0.0138, tap: 1.06}
  - {from: 34, to: 35, r: 0.0001, x: 0.0074, tap: 0.946}
  - {from: 63, to: 64, r: 0.0016, x: 0.0435, tap: 1.06}
  - {from: 65, to: 64, r: 0.0016, x: 0.0435, tap: 1.06}

generators:
  - bus: 1
    v: 1.045
    p: 2.5
    machine: {order: 2, mva: 1800, inertia: 4.66667, damping: 0.222222,
              xd: 1.8, xd1: 0.558, xd2: 0.45, td1: 10.2, td2: 0.05,
              xq: 1.242, xq1: 0.750001, xq2: 0.45, tq1: 1.5, tq2: 0.035}
    avr: &avr {vr_min: -10, vr_max: 10, ka: 20, ta: 0.02, kf: 0.06, tf: 1, te: 0.785, tr: 0.01}
  - bus: 2
    v: 0.98
    p: 5.45
    machine: {order: 2, mva: 600, inertia: 10.0667, damping: 1.625,
              xd: 1.77, xd1: 0.4182, xd2: 0.3, td1: 6.56, td2: 0.05,
              xq: 1.692, xq1: 0.56, xq2: 0.3, tq1: 1.5, tq2: 0.035}
    avr: *avr
  - bus: 3
    v: 0.983
    p: 6.5
    machine: {order: 2, mva: 700, inertia: 10.2286, damping: 1.42857,
              xd: 1.7465, xd1: 0.3717, xd2: 0.315, td1: 5.7, td2: 0.05,
              xq: 1.659, xq1: 0.5, xq2: 0.315, tq1: 1.5, tq2: 0.035}
    avr: *avr
  - bus: 4
    v: 0.997
    p: 6.32
    machine: {order: 2, mva: 700, inertia: 8.17143, damping: 1.42857,
              xd: 1.834, xd1: 0.3052, xd2: 0.245, td1: 5.69, td2: 0.05,
              xq: 1.806, xq1: 0.41, xq2: 0.245, tq1: 1.5, tq2: 0.035}
    avr: *avr
  - bus: 5
    v: 1.011
    p: 5.05
    machine: {order: 2, mva: 550, inertia: 9.45455, damping: 0.545455,
              xd: 1.815, xd1: 0.363, xd2: 0.275, td1: 5.4, td2: 0.05,
              xq: 1.705, xq1: 0.485833, xq2: 0.275, tq1: 0.44, tq2: 0.035}
    avr: *avr
  - bus: 6
    v: 1.05
    p: 7
    machine: {order: 2, mva: 700, inertia: 9.94286, damping: 1.42857,
              xd: 1.778, xd1: 0.35, xd2: 0.28, td1: 7.3, td2: 0.05,
              xq: 1.687, xq1: 0.4725, xq2: 0.28, tq1: 0.4, tq2: 0.035}
    avr: *avr
  - bus: 7
    v: 1.063
    p: 5.6
    machine: {order: 2, mva: 600, inertia: 8.8, damping: 1.33333,
              xd: 1.77, xd1: 0.294, xd2: 0.24, td1: 5.66, td2: 0.05,
              xq: 1.752, xq1: 0.4, xq2: 0.24, tq1: 1.5, tq2: 0.035}
    avr: *avr
  - bus: 8
    v: 1.03
    p: 5.4
    machine: {order: 2, mva: 600, inertia: 8.1, damping: 1.5,
              xd: 1.74, xd1: 0.342, xd2: 0.27, td1: 6.7, td2: 0.05,
              xq: 1.68, xq1: 0.46, xq2: 0.27, tq1: 0.41, tq2: 0.035}
    avr: *avr
  - bus: 9
    v: 1.025
    p: 8
    machine: {order: 2, mva: 850, inertia: 8.11765, damping: 1.64706,
              xd: 1.7901, xd1: 0.4845, xd2: 0.3825, td1: 4.79, td2: 0.05,
              xq: 1.7425, xq1: 0.651667, xq2: 0.3825, tq1: 1.96, tq2: 0.035}
    avr: *avr
  - bus: 10
    v: 1.01
    p: 5
    machine: {order: 2, mva: 1050, inertia: 5.90476, damping: 0.529524,
              xd: 1.7745, xd1: 0.47985, xd2: 0.42, td1: 9.37, td2: 0.05,
              xq: 1.2075, xq1: 0.646154, xq2: 0.42, tq1: 1.5, tq2: 0.035}
    avr: *avr
  - bus: 11
    v: 1.0
    p: 10
    machine: {order: 2, mva: 1400, inertia: 4.02857, damping: 0.971429,
              xd: 1.792, xd1: 0.252, xd2: 0.168, td1: 4.1, td2: 0.05,
              xq: 1.722, xq1: 0.337646, xq2: 0.168, tq1: 1.5, tq2: 0.035}
    avr: *avr
  - bus: 12
    v: 1.0156
    p: 13.5
    machine: {order: 2, mva: 1800, inertia: 10.2556, damping: 0.75,
              xd: 1.818, xd1: 0.558, xd2: 0.45, td1: 7.4, td2: 0.05,
              xq: 1.71, xq1: 0.756, xq2: 0.45, tq1: 1.5, tq2: 0.035}
    avr: *avr
  - bus: 13
    v: 1.011
    p: 35.91
    machine: {order: 2, mva: 12150, inertia: 8.16461, damping: 0.54321,
              xd: 1.7982, xd1: 0.334125, xd2: 0.243, td1: 5.9, td2: 0.05,
              xq: 1.73745, xq1: 0.44955, xq2: 0.243, tq1: 1.5, tq2: 0.035}
    avr: *avr
  - bus: 14
    v: 1.0
    p: 17.85
    machine: {order: 2, mva: 10000, inertia: 6, damping: 1,
              xd: 1.8, xd1: 0.285, xd2: 0.23, td1: 4.1, td2: 0.05,
              xq: 1.73, xq1: 0.37931, xq2: 0.23, tq1: 1.5, tq2: 0.035}
    avr: *avr
  - bus: 15
    v: 1.0
    p: 10
    machine: {order: 2, mva: 10000, inertia: 6, damping: 1,
              xd: 1.8, xd1: 0.285, xd2: 0.23, td1: 4.1, td2: 0.05,
              xq: 1.73, xq1: 0.37931, xq2: 0.23, tq1: 1.5, tq2: 0.035}
    avr: *avr
  - bus: 16
    v: 1.0
    slack: true
    machine: {order: 2, mva: 10100, inertia: 8.91089, damping: 0.990099,
              xd: 1.7978, xd1: 0.35855, xd2: 0.27775, td1: 7.8, td2: 0.05,
              xq: 1.6867, xq1: 0.47975, xq2: 0.27775, tq1: 1.5, tq2: 0.035}
    avr: *avr
