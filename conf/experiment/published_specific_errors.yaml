# @package _global_
# Blood (2011), section 5.5.1: a bad injection, a bad flow, two bad flows, and a combined detector.
study: specific_errors
monte_carlo:
  cases: {ieee14: 1000, ieee118: 200}
