name: pan2017
sizes:
  kernels: [32, 32, 64]  # the paper's
  kernel_size: 5  # the paper's
  dense: 64  # not given in the paper
  dropout: 0.1
framing:  # the paper's 116 × 60 image
  rate_hz: 2000
  window_s: 1.0
  fft_samples: 120
  hop_samples: 16
  skipped_steps: 2
  bands: null
  scaling: noise-floor  # or min-max, as in the first author's scripts
schedule:  # AdamW over one cycle of the learning rate; the paper gives none
  batch_size: 64  # beats
  learning_rate: 2e-3
  weight_decay: 0.01
  epochs: 2
  min_steps: 150  # a small cohort gets more epochs, to reach this many steps
  patience: 5  # epochs without a better validation loss
augment:
  shift_s: 0.06
  jitter_s: 0.0
  noise_chance: 0.3
  noise_db: 6
  click_chance: 0.1
  clip_chance: 0.15
  contrast: 0.2
