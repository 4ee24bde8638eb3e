"""Many scans: jobs, executors and writing; and the group run."""
