"""Signals that do not come from the voxel, and changes of the signal that does."""
