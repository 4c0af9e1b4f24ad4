"""A research toolkit for Korotkoff sounds. Not a medical device."""
