"""Scanner files, by vendor."""
