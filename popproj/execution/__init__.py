"""Where tasks run: processes, clusters, the cache folder and progress."""
