# The architecture of the bundled `sequence` weights, to train from scratch.
defaults: [sequence, _self_]

sizes:
  template: true
  tracking: 2
framing:
  centre: rise
