"""The folder for what saves time and is safe to delete."""

import os
from pathlib import Path

from platformdirs import user_cache_path


def cache_folder() -> Path:
    chosen = os.environ.get("POPPROJ_CACHE")
    return Path(chosen).resolve() if chosen else user_cache_path("popproj", appauthor=False)
