"""What `EBPModel.from_data` learns from a whole scan."""
