"""The Korotkoff sounds themselves, beat by beat: their timing, loudness, pitch and phase."""
