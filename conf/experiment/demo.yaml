# @package _global_
# A small cohort, cross-validated in a few minutes on two cores.
name: demo
fold: all
data:
  folds: 3
  simulated: {subjects: 30}
model:
  schedule: {min_steps: 100}
