"""The steps of ``dipy_fit_ebp``."""
