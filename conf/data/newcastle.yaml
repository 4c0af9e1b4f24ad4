# The Newcastle recordings behind Pan 2017 (doi:10.17634/102026-4): CSV with no header.
# UNCHECKED AGAINST THE DEPOSIT, which is available on request only. The layout comes from the
# first author's public scripts, so look at one file with `korotkoff inspect --plot` before training.
defaults:
  - default

read:
  rate: 2000
  cuff: "1"
  cuff_scale: 100  # mmHg = (V - 1) x 100
  cuff_offset: -100
  sound: "6"
