defaults:
  - auto

accelerator: mps
