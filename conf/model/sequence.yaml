name: sequence  # pan2017.yaml says what each key means
network: null
frontend: stft
loss: null
optimiser: null
sizes:
  channels: 24
  hidden: 48
  dropout: 0.05
  template: false  # weigh the bands, and set each beat against the recording's own tap
  tracking: 0  # layers that follow the tap's drifting place
framing:
  rate_hz: 2000
  window_s: 1.0
  fft_samples: 120
  hop_samples: 32
  skipped_steps: 0
  bands: 12
  scaling: noise-floor
  centre: peak
schedule:
  batch_size: 8  # deflations
  learning_rate: 4e-3
  weight_decay: 0.02
  epochs: 10
  min_steps: 200
  round_steps: 500
  patience: 25
  shortcuts: null
augment:
  shift_s: 0.12
  jitter_s: 0.04
  noise_chance: 0.3
  noise_db: 6
  click_chance: 0.04
  clip_chance: 0.15
  contrast: 0.3
