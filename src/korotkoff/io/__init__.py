"""Files in and out: recordings, manifests and tables."""
