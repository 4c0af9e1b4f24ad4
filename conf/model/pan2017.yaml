name: pan2017
network: null  # ours, by name and sizes; or your own, as {_target_: my_module.MyNetwork, ...}
frontend: stft  # or mel, waveform, or a _target_ node
loss: null  # binary cross-entropy; or a _target_ node
optimiser: null  # as under `schedule`; or a _target_ node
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
  bands: null  # pool the 60 bins into this many; a mel image has 40 unless this says
  scaling: noise-floor  # or min-max, as in the first author's scripts; or own-tap, as in the bundled weights
  centre: peak  # of the cuff's pulse, as in the paper; or its steepest rise
schedule:  # one cycle of the learning rate, by Muon and AdamW (AdamW alone without shortcuts); the paper gives none
  batch_size: 64  # beats
  learning_rate: 3e-3
  weight_decay: 0.01
  epochs: 1
  min_steps: 150  # a small cohort gets more epochs, to reach this many steps
  round_steps: 64  # between validating and saving; kept from a quarter of an epoch to a whole one
  patience: 8  # rounds without a better validation loss
  shortcuts: null  # half the time (docs/training.md); by default on, except in fine-tuning
augment:
  shift_s: 0.05  # of a frame, either way
  jitter_s: 0.0  # of each beat, besides
  noise_chance: 0.1
  noise_db: 6  # at most, against the noise floor
  click_chance: 0.03  # a beat
  clip_chance: 0.15
  contrast: 0.2  # how far the image's decibels are stretched or squeezed
