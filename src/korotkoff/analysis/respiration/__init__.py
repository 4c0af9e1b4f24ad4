"""Respiratory modulation of cuff pulses and Korotkoff sounds (Zheng 2014, Di Marco 2012)."""
