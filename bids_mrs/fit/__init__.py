"""Peak fits and linear-combination modelling."""
