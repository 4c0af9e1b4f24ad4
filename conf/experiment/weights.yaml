# @package _global_
# The bundled weights. `make weights` runs this for each network.
name: weights-${model.name}
model:
  schedule: {shortcuts: false}
data:
  folds: 100  # nearly everyone trains: the benchmarks simulate their own subjects
  validation_share: 0.04
  simulated: {subjects: 12000, repeats: 1, seed: 1005, condition: everyday, labels: truth, sound_only_percent: 15}
