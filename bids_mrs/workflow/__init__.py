"""The order of the steps, for one scan and for many."""
