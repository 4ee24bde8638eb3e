"""Frequency and phase alignment of transients and of conditions."""
