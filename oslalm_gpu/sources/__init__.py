"""Whatever rays can be read from: files, arrays, a choice of views, a corrected scan, a cache."""
