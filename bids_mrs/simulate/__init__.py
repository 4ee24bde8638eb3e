"""Density-matrix simulation of basis sets and of synthetic scans."""
