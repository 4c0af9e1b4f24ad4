defaults:
  - data: default
  - model: pan2017
  - trainer: auto
  - _self_
  - experiment: null
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

name: default  # outputs go to checkpoints/NAME, logs/NAME and results/NAME
root: .  # under this folder
fold: 0  # from 0; all; or final, for one model from all the subjects
seed: 0
checkpoint: null  # train: start from this model; evaluate: score every recording with it
trust: null  # a module, or a list of them, from which a checkpoint may import its network
room_noise: null  # a folder of audio files of your own rooms, with no Korotkoff sounds, to mix into training
room_noise_chance: 0.5  # the share of training examples that get some

hydra:
  output_subdir: null  # checkpoints hold their own settings
  job:
    chdir: false
  run:
    dir: .
  sweep:
    dir: ${root}/logs/multirun/${now:%Y-%m-%d_%H-%M-%S_%f}
