"""From raw transients to averaged, referenced spectra."""
