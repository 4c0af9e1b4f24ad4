# The architecture of the bundled `sequence` weights, to train from scratch.
defaults: [sequence, _self_]

sizes:
  channels: 32
  dropout: 0.0
  template: true
  tracking: 2
framing:
  hop_samples: 16  # 8 ms, as taps scatter by less than that about their ridge
  skipped_steps: 26
  centre: rise
