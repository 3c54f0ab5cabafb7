"""Models of migration between regions."""

from popproj_internal_migration.bilinear import Bilinear
from popproj_internal_migration.leave_and_choose import LeaveAndChoose

__all__ = ["Bilinear", "LeaveAndChoose"]
