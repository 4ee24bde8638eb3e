"""Voxel masks, segmentation and tissue fractions."""
