"""Events and waveforms found in single signals."""
