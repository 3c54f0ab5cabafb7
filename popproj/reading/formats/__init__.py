"""Gets the cells out of each format of file, with all that the format declares about them."""
