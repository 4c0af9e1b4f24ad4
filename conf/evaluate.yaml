# Evaluation accepts every training override, and takes its data from the run unless data.* is given.
defaults:
  - train
  - _self_

checkpoint: null  # score every recording with this model; an experiment's starting model does not count
out: null  # write to results/OUT in place of results/NAME, as for another cohort
by: null  # columns of the manifest, such as [sex,age], for the scores of each group
explain: false  # show which bands and times the network listens to
dbp_phase: null  # 4 or 5, as for `korotkoff measure --dbp-phase`
example: null  # the recording drawn as Figs. 1, 2 and 6; by default one whose boundary beats are weak
paper_points: true  # mark the paper's values in Figs. 4 and 5
figures:  # the files beside report.html
  format: null  # png (the default), pdf or svg
  dpi: null
  width: null  # a journal's single or double column, or millimetres
