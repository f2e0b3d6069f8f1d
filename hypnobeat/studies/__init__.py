"""The published stage-wise analyses."""
