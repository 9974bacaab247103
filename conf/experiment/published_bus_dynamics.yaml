# @package _global_
# Blood (2011), chapter 4: the static, augmented and standard estimators of bus angles.
study: bus_dynamics
