defaults:
  - auto

devices: 2
