"""Cutting a volume into tasks, and running them."""
