manifest: null  # a table of file, subject, repeat, sbp, dbp; without one, the simulated cohort below
folds: 10
validation_share: 0.1  # of each fold's training subjects, kept aside to stop on
split_seed: 0  # another number deals the folds again
training_subjects: null  # learn from only this many of each fold's; a smaller number is a subset of a larger

read:  # as the command line's channel options; a manifest's own columns take precedence
  cuff: null
  sound: null
  time: null
  time_unit: null
  rate: null
  cuff_scale: null
  cuff_offset: null
  block: null
  deflation: null  # a number from 1; by default, the one that falls furthest
  start: null  # seconds from the file's first sample
  end: null

simulated:
  subjects: 140
  repeats: 3
  seed: 0
  condition: healthy
  labels: observer  # or truth: from the first tap to the last, with no observer's slips
  sound_only_percent: 0  # of subjects, whose beats are found in the sound, as with no cuff
  version: null  # of the simulator: that of the run's earlier folds, or else the newest

cache: null  # default: ROOT/cache
workers: null  # processes that fill the cache; default: one a core, up to eight
