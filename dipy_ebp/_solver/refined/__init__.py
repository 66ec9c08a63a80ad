"""The default algorithm: pursuit with joint refinement, under a prior."""
