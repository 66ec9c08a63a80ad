"""The compiled loop over tensor kernels. Nothing here is public."""
