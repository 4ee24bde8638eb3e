"""J-difference-edited MR spectroscopy, from BIDS to concentrations.

The public Python API is `bids_mrs.api`. Every other module is internal.
"""

__version__ = "0.1.0"
