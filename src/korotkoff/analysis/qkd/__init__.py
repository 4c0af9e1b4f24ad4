"""QKD: the delay from the onset of the Q wave to the Korotkoff sound, with the cuff near DBP."""
