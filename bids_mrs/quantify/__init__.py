"""From fitted amplitudes to concentrations."""
