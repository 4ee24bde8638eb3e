"""Cross-checks: each header, tag and name is held against the data and the other inputs."""
