# @package _global_
# Pan 2017 with none of our additions: the first author's scaling, and no shortcuts, dropout or augmentation.
defaults:
  - override /model: pan2017

name: paper
model:
  sizes: {dropout: 0.0}
  framing: {scaling: min-max}
  schedule:  # the paper gives none; this one is long enough for the validation loss to level off
    learning_rate: 1.5e-3
    weight_decay: 0.0
    epochs: 3
    min_steps: 600
    round_steps: 128
    shortcuts: false
  augment: {shift_s: 0.0, jitter_s: 0.0, noise_chance: 0.0, click_chance: 0.0, clip_chance: 0.0, contrast: 0.0}
