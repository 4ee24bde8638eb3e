"""Quality control: measures of a scan, and the verdict on them."""
