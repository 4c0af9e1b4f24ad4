# @package _global_
# A small cohort, cross-validated in a few minutes on two cores.
name: demo
fold: all
data:
  folds: 4
  simulated: {subjects: 32}
model:
  schedule: {min_steps: 100}
