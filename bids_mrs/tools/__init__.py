"""The commands of bids-mrs-tools."""
