"""Streamlines and named bundles from a fit, and each fascicle's outputs along them."""

from dipy_ebp.tracking._along import along
from dipy_ebp.tracking._find import find_bundles
from dipy_ebp.tracking._profile import profile
from dipy_ebp.tracking._track import track

__all__ = ["along", "find_bundles", "profile", "track"]
