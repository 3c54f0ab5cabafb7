"""Models of mortality."""

from popproj_mortality.coherent_lee_carter import CoherentLeeCarter
from popproj_mortality.lee_carter import LeeCarter

__all__ = ["CoherentLeeCarter", "LeeCarter"]
