# 32 bits and the default layout, for comparison or for hardware that misbehaves.
defaults:
  - auto

precision: 32-true
tuned: false
