# @package _global_
# Blood (2011), chapter 5: how often each detector finds an error, against the error's size.
study: bad_data
monte_carlo:
  cases: {ieee14: 50000, ieee118: 5000}
