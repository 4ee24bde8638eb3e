"""Which editing scheme a scan used, and which transient is which condition."""
