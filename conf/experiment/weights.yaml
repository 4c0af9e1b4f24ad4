# @package _global_
# The bundled weights. `make weights` runs this for each network.
name: weights-${model.name}
data:
  folds: 100  # nearly everyone trains: the benchmarks simulate their own subjects
  validation_share: 0.04
  simulated: {subjects: 3000, repeats: 1, seed: 1000, condition: mixed, labels: truth, sound_only_percent: 25}
